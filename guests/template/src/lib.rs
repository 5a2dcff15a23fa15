//! The `template` node.

#[cfg(test)]
mod tests;

use minijinja::syntax::SyntaxConfig;
use minijinja::value::{Serde, ValueKind};
use minijinja::{AutoEscape, Environment, ErrorKind, Output, State, UndefinedBehavior, Value};
use runnel_sdk::{Error, Json, Result, json, node};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

runnel_sdk::export!(template);

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Format {
    Plain,
    Html,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Template {
    /// A Jinja template. It sees only `data`, not the flow's names.
    #[schemars(extend("x-runnel-eval" = "literal"))]
    source: String,
    /// The template's variables.
    data: Option<serde_json::Map<String, serde_json::Value>>,
    /// With `html`, values are escaped unless marked `| safe`. Defaults to `plain`.
    format: Option<Format>,
}

#[derive(Serialize, JsonSchema)]
struct Rendered {
    /// The result.
    text: String,
}

/// Renders a Jinja template, with loops, conditions and macros.
///
/// Values are written as in a flow's expressions: objects and lists as JSON, and null or a missing field as nothing.
/// A mistake in the template is the error `TEMPLATE_ERROR`, with its line.
#[node]
fn template(input: Template) -> Result<Rendered> {
    let escape = if matches!(input.format, Some(Format::Html)) { AutoEscape::Html } else { AutoEscape::None };
    let mut environment = Environment::new();
    environment.set_syntax(SyntaxConfig::builder().keep_trailing_newline(true).build()?);
    environment.set_undefined_behavior(UndefinedBehavior::Chainable);
    environment.set_auto_escape_callback(move |_| escape.clone());
    environment.set_formatter(write_value);
    let text = environment.render_str(&input.source, Serde(input.data.unwrap_or_default()));
    Ok(Rendered { text: text.map_err(|error| explain(&error))? })
}

fn write_value(output: &mut Output, state: &mut State, value: &Value) -> Result<(), minijinja::Error> {
    let text = match value.kind() {
        ValueKind::None
        | ValueKind::Bool
        | ValueKind::Number
        | ValueKind::Seq
        | ValueKind::Map
        | ValueKind::Iterable => {
            Json::of(value).map_err(|error| minijinja::Error::new(ErrorKind::InvalidOperation, error.message))?
        }
        _ => return minijinja::escape_formatter(output, state, value),
    };
    minijinja::escape_formatter(output, state, &text.to_plain_text().into())
}

fn explain(error: &minijinja::Error) -> Error {
    let place = error.line().map(|line| format!("line {line}: ")).unwrap_or_default();
    let detail = error.detail().map(|detail| format!(": {detail}")).unwrap_or_default();
    Error::new("TEMPLATE_ERROR", format!("{place}{}{detail}", error.kind()))
        .with_details(&json!({ "line": error.line() }))
}
