//! Checking what a model wrote against a JSON Schema.

use boon::{Compiler, SchemaIndex, Schemas, ValidationError};
use runnel_sdk::{Error, Result, Value};

/// The name under which the one schema is known to its compiler. Nothing is ever fetched.
const LOCATION: &str = "urn:runnel:schema";
/// Enough for a model to mend its answer.
const MAX_PROBLEMS: usize = 10;

pub struct Schema {
    compiled: Schemas,
    root: SchemaIndex,
}

impl Schema {
    pub fn compile(field: &str, schema: Value) -> Result<Self> {
        let (mut compiler, mut compiled) = (Compiler::new(), Schemas::new());
        let invalid = |error| Error::invalid(field, format!("not a JSON Schema: {error:#}"));
        compiler.add_resource(LOCATION, schema).map_err(invalid)?;
        let root = compiler.compile(LOCATION, &mut compiled).map_err(invalid)?;
        Ok(Self { compiled, root })
    }

    /// The value in a text, or else what is wrong with it, in words for the model.
    pub fn read(&self, text: &str) -> Result<Value, String> {
        let value = serde_json::from_str(unfenced(text)).map_err(|error| format!("it is not JSON ({error})"))?;
        if let Err(error) = self.compiled.validate(&value, self.root) {
            return Err(problems(&error).into_iter().take(MAX_PROBLEMS).collect::<Vec<_>>().join("; "));
        }
        Ok(value)
    }
}

fn problems(error: &ValidationError) -> Vec<String> {
    if error.causes.is_empty() {
        return vec![format!("at '{}': {}", error.instance_location, error.kind)];
    }
    error.causes.iter().flat_map(problems).collect()
}

/// Models like to wrap JSON in a Markdown code block.
fn unfenced(text: &str) -> &str {
    let inside = text.trim().strip_prefix("```").and_then(|rest| rest.strip_suffix("```"));
    inside.map_or(text, |inside| inside.strip_prefix("json").unwrap_or(inside))
}
