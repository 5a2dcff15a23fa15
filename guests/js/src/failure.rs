//! Between exceptions and a node's errors.

use boa_engine::{Context, JsError, JsNativeError, JsResult, JsString, JsValue, js_string};
use runnel_sdk::{Error, Json, Value, json};

use crate::{console, convert, source};

/// An exception with the error's `code` and `details`, which a script may catch.
pub fn throw(error: Error, context: &mut Context) -> JsError {
    let exception = JsNativeError::error().with_message(error.message).into_opaque(context);
    let details = error.details.and_then(|details| details.parse::<Value>().ok()).unwrap_or_default();
    let filled = convert::from_json(&details, context).and_then(|details| {
        exception.create_data_property_or_throw(js_string!("details"), details, context)?;
        exception.create_data_property_or_throw(js_string!("code"), JsString::from(error.code), context)
    });
    filled.err().unwrap_or_else(|| JsError::from_opaque(exception.into()))
}

/// The node's error for an exception that nothing caught.
pub fn explain(error: JsError, code: &str, context: &mut Context) -> Error {
    // Boa gives positions only as part of this text.
    let trace = error.to_string();
    let position = position(&trace);
    // For an unknown name it gives the last position before it, which may be lines away.
    let unknown = trace.strip_prefix("ReferenceError: ").and_then(|rest| Some(rest.split_once(" is not defined")?.0));
    let position = unknown.and_then(|name| source::find_name(code, name, position.unwrap_or_default())).or(position);
    let place = position.map(|(line, column)| format!("line {line}, column {column}: ")).unwrap_or_default();
    let thrown = match error.into_opaque(context) {
        Ok(thrown) => read(&thrown, context).ok(),
        Err(_) => None,
    };
    let thrown = thrown.unwrap_or_else(|| Error::new("JS_ERROR", trace.lines().next().unwrap_or_default()));
    let (line, column) = position.unzip();
    let details = thrown.details.or_else(|| Json::of(&json!({ "line": line, "column": column })).ok());
    let message = thrown.message.split(" at line ").next().filter(|_| trace.starts_with("SyntaxError"));
    Error { details, ..Error::new(thrown.code, format!("{place}{}", message.unwrap_or(&thrown.message))) }
}

fn read(thrown: &JsValue, context: &mut Context) -> JsResult<Error> {
    let mut field = |name| thrown.as_object().map_or(Ok(JsValue::undefined()), |object| object.get(name, context));
    let text = |value: JsValue| value.as_string().map(|text| text.to_std_string_lossy());
    let code = text(field(js_string!("code"))?).filter(|code| is_code(code));
    let (name, message) = (text(field(js_string!("name"))?), text(field(js_string!("message"))?));
    let details = field(js_string!("details"))?;
    let details = if details.is_null_or_undefined() { None } else { Some(convert::to_text(&details, context)?) };
    let message = match (message, name) {
        (Some(message), Some(name)) if code.is_none() => format!("{name}: {message}"),
        (Some(message), _) => message,
        (None, _) => console::show(thrown, context),
    };
    let details = details.and_then(|details| Json::from_text(details).ok());
    Ok(Error { details, ..Error::new(code.unwrap_or_else(|| "JS_ERROR".into()), message) })
}

fn is_code(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_uppercase())
        && text.chars().all(|c| c.is_ascii_uppercase() || c.is_ascii_digit() || c == '_')
}

/// The innermost place in the user's code: a frame such as `(code:3:7)`, or the parser's `at line 3, col 7`.
fn position(trace: &str) -> Option<(u32, u32)> {
    let pair = |text: &str, separator: &str| {
        let (line, rest) = text.split_once(separator)?;
        let column = rest.split(|c: char| !c.is_ascii_digit()).next()?;
        Some((line.parse().ok()?, column.parse().ok()?))
    };
    let in_frame = trace.split(&format!("({}:", source::NAME)).skip(1).find_map(|frame| pair(frame, ":"));
    in_frame.or_else(|| pair(trace.rsplit_once(" at line ")?.1, ", col "))
}
