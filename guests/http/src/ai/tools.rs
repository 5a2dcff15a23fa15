//! Flows that a model may call.

use runnel_sdk::{Error, Result, Suspend, Value, json};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Map;

use super::provider::{ToolCall, without_nulls};
use super::schema::Schema;

/// The longest name that both APIs accept.
const MAX_NAME_BYTES: usize = 64;

#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "expected a flow's name or {flow, tag, name, description, parameters}")]
pub enum Tool {
    Flow(String),
    Full(Described),
}

#[derive(Clone, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Described {
    flow: String,
    tag: Option<String>,
    name: Option<String>,
    description: Option<String>,
    parameters: Option<Map<String, Value>>,
}

pub struct Prepared {
    name: String,
    parameters: Value,
    schema: Schema,
    described: Described,
}

pub fn prepare(tools: &[Tool]) -> Result<Vec<Prepared>> {
    let mut prepared: Vec<Prepared> = Vec::new();
    for (index, tool) in tools.iter().enumerate() {
        let mut described = match tool {
            Tool::Flow(flow) => Described { flow: flow.clone(), ..Described::default() },
            Tool::Full(described) => described.clone(),
        };
        let name = described.name.as_ref().unwrap_or(&described.flow);
        let name = name.replace(|c: char| !c.is_ascii_alphanumeric() && c != '-', "_");
        if name.is_empty() || name.len() > MAX_NAME_BYTES || prepared.iter().any(|other| other.name == name) {
            let problem = format!("each tool needs a name of its own, of 1 to {MAX_NAME_BYTES} characters");
            return Err(Error::invalid(&format!("tools[{index}].name"), problem));
        }
        let mut parameters = described.parameters.take().unwrap_or_default();
        parameters.entry("type").or_insert("object".into());
        parameters.entry("properties").or_insert(json!({}));
        let parameters = Value::from(parameters);
        let schema = Schema::compile(&format!("tools[{index}].parameters"), parameters.clone())?;
        prepared.push(Prepared { name, parameters, schema, described });
    }
    Ok(prepared)
}

impl Prepared {
    /// The two APIs differ only in what they call the schema.
    pub fn declare(&self, schema_key: &str) -> Value {
        without_nulls(
            json!({ "name": self.name, "description": self.described.description, schema_key: self.parameters }),
        )
    }
}

/// Starts the flow behind a call, or says what the model got wrong. Only a listed flow is ever started.
pub fn start(tools: &[Prepared], call: &ToolCall) -> Result<Suspend, String> {
    let tool = tools.iter().find(|tool| tool.name == call.name);
    let tool = tool.ok_or_else(|| format!("there is no tool named `{}`", call.name))?;
    let arguments = if call.arguments.trim().is_empty() { "{}" } else { &call.arguments };
    let arguments = tool.schema.read(arguments).map_err(|problem| format!("invalid arguments: {problem}"))?;
    Suspend::flow(&tool.described.flow, tool.described.tag.clone(), &arguments).map_err(|error| error.message)
}
