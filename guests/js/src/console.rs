//! `console`, which writes to the node's log.

use std::io::Write;

use boa_engine::object::ObjectInitializer;
use boa_engine::property::Attribute;
use boa_engine::{Context, JsResult, JsString, JsValue, NativeFunction, js_string};

use crate::convert;

pub fn install(context: &mut Context) -> JsResult<()> {
    let mut console = ObjectInitializer::new(context);
    for level in ["debug", "log", "info", "warn", "error"] {
        console.function(NativeFunction::from_fn_ptr(log), JsString::from(level), 0);
    }
    let console = console.build();
    context.register_global_property(js_string!("console"), console, Attribute::WRITABLE | Attribute::CONFIGURABLE)
}

fn log(_: &JsValue, arguments: &[JsValue], context: &mut Context) -> JsResult<JsValue> {
    let parts: Vec<_> = arguments.iter().map(|argument| show(argument, context)).collect();
    // A log that is full is no reason to stop the script.
    let _ = writeln!(std::io::stdout(), "{}", parts.join(" "));
    Ok(JsValue::undefined())
}

/// Text as it is, plain data as one line of JSON, and anything else as the engine shows it.
pub fn show(value: &JsValue, context: &mut Context) -> String {
    if let Some(text) = value.as_string() {
        return text.to_std_string_lossy();
    }
    let is_data = value.as_object().is_some_and(|object| object.is_array() || object.is_ordinary());
    is_data.then(|| convert::to_text(value, context).ok()).flatten().unwrap_or_else(|| value.display().to_string())
}
