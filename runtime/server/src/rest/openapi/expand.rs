//! From the short form of `routes.yaml` to OpenAPI.

use serde_json::{Map, Value, json};

/// A path's operations.
pub(super) fn path(path: &str, methods: &Value) -> Value {
    let in_path = path.split('/').filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'));
    let parameter = |name| json!({ "name": name, "in": "path", "required": true, "schema": { "type": "string" } });
    let mut item = json!({ "parameters": in_path.map(parameter).collect::<Value>() });
    for (method, short) in entries(methods) {
        item[method] = operation(short);
    }
    item
}

/// Spells out each `$ref`.
pub(super) fn schema(short: &Value) -> Value {
    map_references(short, &|name| format!("#/components/schemas/{name}"))
}

/// A copy in which each `$ref` has been passed through `rename`.
pub(super) fn map_references(value: &Value, rename: &impl Fn(&str) -> String) -> Value {
    let field = |(key, value): (&String, &Value)| match value.as_str() {
        Some(name) if key == "$ref" => (key.clone(), rename(name).into()),
        _ => (key.clone(), map_references(value, rename)),
    };
    match value {
        Value::Array(items) => items.iter().map(|item| map_references(item, rename)).collect(),
        Value::Object(fields) => fields.iter().map(field).collect(),
        other => other.clone(),
    }
}

fn operation(short: &Value) -> Value {
    let required = short["required"].as_array().map(Vec::as_slice).unwrap_or_default();
    let parameters = ["query", "header"].into_iter().flat_map(|place| {
        entries(&short[place]).map(move |(name, shape)| {
            let is_required = required.iter().any(|listed| listed == name);
            let mut parameter = json!({ "name": name, "in": place, "required": is_required, "schema": schema(shape) });
            if name == "filter" {
                (parameter["style"], parameter["explode"]) = ("deepObject".into(), true.into());
            }
            parameter
        })
    });
    let answer = |shape| json!({ "description": short["summary"], "content": content(shape) });
    let mut responses: Value = entries(&short["returns"]).map(|(status, shape)| (status, answer(shape))).collect();
    responses["default"] = json!({ "description": "A refusal.", "content": content(&json!({ "$ref": "Error" })) });
    let mut operation = json!({
        "operationId": short["id"],
        "summary": short["summary"],
        "tags": [short["tag"]],
        "parameters": parameters.collect::<Value>(),
        "responses": responses,
    });
    if let Some(body) = short.get("body") {
        operation["requestBody"] = json!({ "required": true, "content": content(body) });
    }
    if short["public"] == true {
        operation["security"] = json!([{}, { "key": [] }]);
    }
    operation
}

/// A schema stands for JSON. A map whose keys are media types gives a schema for each.
fn content(shape: &Value) -> Value {
    let described = |shape| json!({ "schema": schema(shape) });
    match entries(shape).any(|(key, _)| key.contains('/')) {
        true => entries(shape).map(|(media_type, shape)| (media_type, described(shape))).collect(),
        false => json!({ "application/json": described(shape) }),
    }
}

pub(super) fn entries(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flat_map(Map::iter)
}
