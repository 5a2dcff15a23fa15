//! From an author's function to the component's `describe` and `run`.

use std::any::Any;

use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, Schema};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::bindings::exports::runnel::node::node as wit;
use crate::values::Object;
use crate::{Context, Error, Json, Outcome, Result, Value, json};

/// A node type. [`#[node]`](macro@crate::node) implements it.
#[diagnostic::on_unimplemented(message = "`{Self}` is not a node", note = "put `#[node]` on its function")]
pub trait Node {
    /// What flows write in `use`.
    const NAME: &'static str;
    /// What the node does, in Markdown. The first line is its summary.
    const DESCRIPTION: &'static str;
    /// The ports that it can take.
    const PORTS: &'static [&'static str];
    /// An input field whose list of names adds further ports.
    const PORTS_FROM: Option<&'static str>;
    /// The node's `with`.
    type Input: DeserializeOwned + JsonSchema + 'static;
    /// What the function returns.
    type Returned: NodeResult;

    /// Calls the function.
    fn call(input: Self::Input, context: &Context) -> Self::Returned;
}

/// What a node's function may return.
#[diagnostic::on_unimplemented(
    message = "a node cannot return `{Self}`",
    note = "return `Result<T>` or `Result<Outcome<T>>`, where `T` derives `Serialize` and `JsonSchema`"
)]
pub trait NodeResult {
    /// The node's output.
    type Output: Serialize + JsonSchema + 'static;

    /// Brings both forms to one.
    fn into_outcome(self) -> Result<Outcome<Self::Output>>;
}

impl<T: Serialize + JsonSchema + 'static> NodeResult for Result<T> {
    type Output = T;

    fn into_outcome(self) -> Result<Outcome<T>> {
        self.map(Outcome::done)
    }
}

impl<T: Serialize + JsonSchema + 'static> NodeResult for Result<Outcome<T>> {
    type Output = T;

    fn into_outcome(self) -> Self {
        self
    }
}

/// A node type as `describe` gives it.
#[derive(Clone, Debug, Serialize)]
pub struct NodeType {
    /// What flows write in `use`.
    pub name: &'static str,
    /// What the node does.
    pub description: &'static str,
    /// JSON Schema of the node's `with`.
    pub input_schema: Value,
    /// JSON Schema of the node's output.
    pub output_schema: Value,
    /// The ports that it can take.
    pub ports: &'static [&'static str],
    /// An input field whose list of names adds further ports.
    pub ports_from: Option<&'static str>,
}

impl NodeType {
    /// Describes a node from its types.
    pub fn of<N: Node>() -> Self {
        // Without references, an error at deploy can say in place what a field takes.
        let settings = || SchemaSettings::draft2020_12().with(|settings| settings.inline_subschemas = true);
        let input = settings().for_deserialize().into_generator().into_root_schema_for::<N::Input>();
        let output =
            settings().for_serialize().into_generator().into_root_schema_for::<<N::Returned as NodeResult>::Output>();
        let mut output_schema = untitled(output);
        close(&mut output_schema);
        Self {
            name: N::NAME,
            description: N::DESCRIPTION,
            input_schema: untitled(input),
            output_schema,
            ports: N::PORTS,
            ports_from: N::PORTS_FROM,
        }
    }
}

/// The title is the Rust type's name, which means nothing to a flow's author.
fn untitled(schema: Schema) -> Value {
    let mut schema = schema.to_value();
    if let Some(keywords) = schema.as_object_mut() {
        keywords.shift_remove("title");
    }
    schema
}

/// Marks the objects of an output's schema that list their keys as having no others, since a struct writes only its
/// fields. `runnel check` can then tell when a flow reads a key that does not exist.
fn close(schema: &mut Value) {
    let Some(keywords) = schema.as_object_mut() else { return };
    let has_any = |names: &[&str]| names.iter().any(|name| keywords.contains_key(*name));
    // A flattened field or enum spreads the keys of one object over several schemas.
    let lists_keys = has_any(&["properties"]);
    if has_any(&["allOf", "$ref"]) || (lists_keys && has_any(&["anyOf", "oneOf"])) {
        return;
    }
    if lists_keys && !has_any(&["additionalProperties", "patternProperties", "unevaluatedProperties"]) {
        keywords.insert("additionalProperties".into(), false.into());
    }
    for (keyword, value) in keywords {
        match (keyword.as_str(), value) {
            ("properties", Value::Object(members)) => members.values_mut().for_each(close),
            ("anyOf" | "oneOf" | "prefixItems", Value::Array(schemas)) => schemas.iter_mut().for_each(close),
            ("items" | "additionalProperties", schema) => close(schema),
            _ => {}
        }
    }
}

impl From<NodeType> for wit::NodeType {
    fn from(node: NodeType) -> Self {
        Self {
            name: node.name.into(),
            description: node.description.into(),
            input_schema: node.input_schema.to_string(),
            output_schema: node.output_schema.to_string(),
            ports: node.ports.iter().map(|&port| port.into()).collect(),
            ports_from: node.ports_from.map(Into::into),
        }
    }
}

/// Calls a node with its input as JSON text, as a flow would. It lets one node build on another.
pub fn call<N: Node>(input: &str, context: &Context) -> Result<Outcome<Json>> {
    Ok(match N::call(read_input(input)?, context).into_outcome()? {
        Outcome::Done { output, port } => Outcome::Done { output: Json::of(&output)?, port },
        Outcome::Suspend(suspend) => Outcome::Suspend(suspend),
    })
}

fn read_input<T: DeserializeOwned>(input: &str) -> Result<T> {
    serde_path_to_error::deserialize(&mut json::reader(input)).map_err(invalid_input)
}

/// [`call`] for one node type.
pub type Caller = fn(&str, &Context) -> Result<Outcome<Json>>;

/// Serves one invocation. An input or an output that is a [`Json`] or an [`Object`] is neither scanned nor copied.
pub fn run<N: Node>(invocation: wit::Invocation) -> wit::Outcome {
    let serve = || {
        let context = Context::from_host(invocation.context, invocation.resumed)?;
        Ok(match N::call(take_input(invocation.input)?, &context).into_outcome()? {
            Outcome::Done { output, port } => {
                wit::Outcome::Done(wit::Completion { output: give_output(output)?, port })
            }
            Outcome::Suspend(suspend) => wit::Outcome::Suspend(suspend.0),
        })
    };
    serve().unwrap_or_else(failure)
}

/// Reads the input that the host gave.
fn take_input<T: DeserializeOwned + 'static>(text: String) -> Result<T> {
    let mut input = None::<T>;
    let slot: &mut dyn Any = &mut input;
    // SAFETY: The host writes an input as one JSON value, with no white space around it.
    let unread = |text| unsafe { Json::from_input(text) };
    if let Some(slot) = slot.downcast_mut::<Option<Json>>() {
        *slot = Some(unread(text));
    } else if let Some(slot) = slot.downcast_mut::<Option<Object>>() {
        *slot = Some(unread(text)).filter(Json::is_object).map(Object);
    } else {
        return read_input(&text);
    }
    input.ok_or_else(|| Error::invalid("with", "expected an object"))
}

fn give_output<T: Serialize + 'static>(mut output: T) -> Result<String> {
    let any: &mut dyn Any = &mut output;
    if let Some(Object(value)) = any.downcast_mut() {
        return Ok(std::mem::take(value).into_text());
    }
    match any.downcast_mut::<Json>() {
        Some(value) => Ok(std::mem::take(value).into_text()),
        None => json::write(&output),
    }
}

/// The answer to an invocation of a node that the component does not have.
pub fn unknown_type(name: &str) -> wit::Outcome {
    failure(Error::new("UNKNOWN_NODE_TYPE", format!("this component has no node type `{name}`")))
}

fn failure(error: Error) -> wit::Outcome {
    wit::Outcome::Failed(wit::Failure { retry_after_ms: error.retry_after_ms, error: error.into_host() })
}

fn invalid_input(error: serde_path_to_error::Error<serde_json::Error>) -> Error {
    // The position is in JSON text that the flow's author never sees.
    let message = error.inner().to_string();
    let problem = message.rsplit_once(" at line ").map_or(message.as_str(), |(problem, _)| problem);
    let missing = problem.strip_prefix("missing field `").and_then(|rest| rest.strip_suffix('`'));
    match (error.path().to_string().as_str(), missing) {
        (".", Some(field)) => Error::invalid(field, "this field is required"),
        (path, Some(field)) => Error::invalid(&format!("{path}.{field}"), "this field is required"),
        (".", None) => Error::invalid("with", problem),
        (path, None) => Error::invalid(path, problem),
    }
}
