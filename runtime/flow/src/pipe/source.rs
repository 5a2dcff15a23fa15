//! Looks up in a JSON Schema the type of the value at a path.

use serde_json::{Value, json};

use super::segments;

/// What a schema says about the value at a path.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum PathType {
    /// The schema does not say.
    Anything,
    /// A value of one of these JSON Schema types, or null.
    Types(Vec<String>),
    /// The schema has no field named `field` at this point, only those in `known`.
    Nothing { field: String, known: Vec<String> },
}

/// A node's output, as far as it is known at deploy.
pub(crate) struct Output {
    pub schema: Value,
    /// Whether objects have only the listed fields, even where the schema does not forbid others.
    pub is_exhaustive: bool,
}

impl Output {
    pub(super) fn of_error() -> Self {
        let fields = json!({ "code": { "type": "string" }, "message": { "type": "string" }, "details": {} });
        Self { schema: json!({ "type": "object", "properties": fields }), is_exhaustive: true }
    }

    /// Describes a loop's output. Only `count` is offered, because the results can be piped from the loop's own nodes.
    pub(crate) fn of_loop() -> Self {
        let schema = json!({ "type": "object", "properties": { "count": { "type": "integer" } } });
        Self { schema, is_exhaustive: true }
    }

    pub(super) fn at(&self, path: &str) -> PathType {
        self.at_fields(segments(path))
    }

    pub(crate) fn at_fields<'a>(&self, fields: impl Iterator<Item = &'a str>) -> PathType {
        let mut schema = self.resolved(&self.schema);
        for field in fields {
            let (types, listed) = (types(schema), schema["properties"].as_object());
            let is_closed = match schema.get("additionalProperties") {
                Some(others) => *others == false && schema.get("patternProperties").is_none(),
                None => self.is_exhaustive && listed.is_some(),
            };
            let has_fields = types.is_empty() || types.iter().any(|name| name == "object" || name == "array");
            schema = self.resolved(match listed.and_then(|listed| listed.get(field)) {
                Some(own) => own,
                None if types == ["array"] && field.parse::<usize>().is_ok() => &schema["items"],
                None if is_closed || !has_fields || types == ["array"] => {
                    let known = listed.into_iter().flat_map(|listed| listed.keys().cloned()).collect();
                    return PathType::Nothing { field: field.to_owned(), known };
                }
                None => return PathType::Anything,
            });
        }
        Some(types(schema)).filter(|types| !types.is_empty()).map_or(PathType::Anything, PathType::Types)
    }

    fn resolved<'a>(&'a self, schema: &'a Value) -> &'a Value {
        let target = schema["$ref"].as_str().and_then(|target| self.schema.pointer(target.strip_prefix('#')?));
        target.unwrap_or(schema)
    }
}

fn types(schema: &Value) -> Vec<String> {
    let declared = &schema["type"];
    let names = declared.as_array().map_or(std::slice::from_ref(declared), Vec::as_slice);
    names.iter().filter_map(Value::as_str).filter(|name| *name != "null").map(str::to_owned).collect()
}

/// The JSON Schema type of a value.
pub(super) fn type_of(value: &Value) -> Option<&'static str> {
    match value {
        Value::Null => None,
        Value::Bool(_) => Some("boolean"),
        Value::Number(number) if number.is_f64() => Some("number"),
        Value::Number(_) => Some("integer"),
        Value::String(_) => Some("string"),
        Value::Array(_) => Some("array"),
        Value::Object(_) => Some("object"),
    }
}
