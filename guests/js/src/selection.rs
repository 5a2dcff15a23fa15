//! Refuses a write whose conditions have lost a value, and so would select more than the script means.

use boa_engine::property::PropertyKey;
use boa_engine::{Context, JsResult, JsString, JsValue};
use runnel_sdk::Error;

use crate::convert;

/// A list of conditions holds objects, whose `value` may be a list.
const MAX_DEPTH: usize = 3;

/// Gives the error for the `options` of a call, if it has one.
pub fn check(node_type: &str, options: &JsValue, context: &mut Context) -> JsResult<Option<Error>> {
    let fields: &[&str] = match node_type {
        "table.update" | "table.delete" => &["filters"],
        "links.delete" => &["from", "to", "relation"],
        _ => return Ok(None),
    };
    let Some(options) = options.as_object() else { return Ok(None) };
    for &field in fields {
        let key = JsString::from(field);
        if !options.has_own_property(key.clone(), context)? {
            continue;
        }
        let value = options.get(key, context)?;
        // Without any filters the node needs an `id`, so nothing can be lost.
        if field == "filters" && value.is_undefined() {
            continue;
        }
        if let Some(error) = find_lost(field, &value, 0, context)? {
            return Ok(Some(error));
        }
    }
    Ok(None)
}

fn find_lost(path: &str, value: &JsValue, depth: usize, context: &mut Context) -> JsResult<Option<Error>> {
    let Some(object) = value.as_object().filter(|object| object.is_array() || object.is_ordinary()) else {
        // JSON has no `undefined`, `NaN`, function or invalid date. It leaves them out, or writes null.
        let is_lost = !value.is_null() && convert::to_text(value, context)? == "null";
        let problem = "it is undefined or has no JSON value, so the write would select other rows than it should; \
                       check the value first";
        return Ok(is_lost.then(|| Error::invalid(path, problem)));
    };
    if depth == MAX_DEPTH {
        return Ok(None);
    }
    let is_comparison = depth == 1 && path.ends_with(']');
    let is_like = is_comparison && text_of(&object.get(JsString::from("op"), context)?).as_deref() == Some("like");
    for key in object.own_property_keys(context)? {
        let (name, path) = match &key {
            PropertyKey::String(name) => {
                let name = name.to_std_string_lossy();
                let path = format!("{path}.{name}");
                (name, path)
            }
            PropertyKey::Index(index) => (String::new(), format!("{path}[{}]", index.get())),
            PropertyKey::Symbol(_) => continue,
        };
        // The operator has a default.
        if is_comparison && name == "op" {
            continue;
        }
        let member = object.get(key, context)?;
        let is_pattern = (is_like && name == "value") || (depth == 0 && name.ends_with(".like"));
        if is_pattern && text_of(&member).is_some_and(|text| text.is_empty()) {
            return Ok(Some(Error::invalid(&path, "an empty `like` matches every row; check the value first")));
        }
        if let Some(error) = find_lost(&path, &member, depth + 1, context)? {
            return Ok(Some(error));
        }
    }
    Ok(None)
}

fn text_of(value: &JsValue) -> Option<String> {
    value.as_string().map(|text| text.to_std_string_lossy())
}
