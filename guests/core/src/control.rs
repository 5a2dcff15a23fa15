//! Nodes that compute and branch.

use runnel_sdk::values::{Object, Text};
use runnel_sdk::{Error, Json, Outcome, Result, node, session};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Gives its `with`, which may be any object, as its output.
#[node]
pub fn set(values: Object) -> Result<Object> {
    Ok(values)
}

/// Merges its `with`, which may be any object, into `session.variables`.
///
/// The output is all of the session's variables. In a run without a session it fails with `NO_SESSION`.
#[node(name = "session.set")]
pub fn set_session(changes: Object) -> Result<Object> {
    session::set_variables(&changes).map(Object)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct If {
    /// An expression. False, null, 0, and empty text, lists and objects count as false.
    #[schemars(extend("x-runnel-eval" = "expression"))]
    condition: Json,
}

#[derive(Serialize, JsonSchema)]
pub struct Tested {
    /// Whether the condition held.
    result: bool,
}

/// Takes the port `then` if a condition holds, and `else` if not.
#[node(name = "if", ports = ["then", "else"])]
pub fn branch(input: If) -> Result<Outcome<Tested>> {
    let result = is_truthy(&input.condition);
    Ok(Outcome::port(if result { "then" } else { "else" }, Tested { result }))
}

/// Truth as Jinja has it.
pub fn is_truthy(value: &Json) -> bool {
    let text = value.text();
    match text.as_bytes() {
        b"null" | b"false" | b"\"\"" => false,
        [b'[' | b'{', inside @ .., _] => !inside.trim_ascii().is_empty(),
        _ => text.parse() != Ok(0.0),
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Switch {
    /// What to compare. It is read as text, so `200` matches `"200"`.
    value: Json,
    /// The values to look for. Each is a port.
    cases: Vec<Text>,
}

#[derive(Serialize, JsonSchema)]
pub struct Switched {
    /// The port taken.
    case: String,
}

/// Takes the port of the case that equals a value, or else `default`.
#[node(ports = ["default"], ports_from = "cases")]
pub fn switch(input: Switch) -> Result<Outcome<Switched>> {
    let value = input.value.to_plain_text();
    let case = if input.cases.iter().any(|case| case.0 == value) { value } else { "default".into() };
    Ok(Outcome::port(case.clone(), Switched { case }))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Fail {
    /// The error's name. Defaults to `FAILED`.
    code: Option<String>,
    /// What went wrong.
    message: Option<Text>,
    /// Facts for programs to read.
    details: Option<Json>,
}

/// Fails with an error of your own.
#[node]
pub fn fail(input: Fail) -> Result<()> {
    let code = input.code.filter(|code| !code.is_empty()).unwrap_or_else(|| "FAILED".into());
    let message = input.message.map_or_else(|| "the flow reached a `fail` node".into(), |message| message.0);
    Err(Error { details: input.details, ..Error::new(code, message) })
}
