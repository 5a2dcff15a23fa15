//! `fetch`. Its JavaScript half is parsed only when a script calls it.

use boa_engine::object::FunctionObjectBuilder;
use boa_engine::{Context, JsArgs, JsNativeError, JsResult, JsValue, NativeFunction, Source, js_string};
use runnel_sdk::http::{REDIRECTED_HEADER, Request};
use runnel_sdk::{Json, Result, Value, json, replace_lone_surrogates};

use crate::{convert, failure};

pub fn install(context: &mut Context) -> JsResult<()> {
    context.register_global_builtin_callable(js_string!("fetch"), 1, NativeFunction::from_fn_ptr(fetch))
}

fn fetch(_: &JsValue, arguments: &[JsValue], context: &mut Context) -> JsResult<JsValue> {
    let natives = [NativeFunction::from_fn_ptr(send), NativeFunction::from_fn_ptr(parse)];
    let natives = natives.map(|native| FunctionObjectBuilder::new(context.realm(), native).build().into());
    let function = context.eval(Source::from_bytes(include_str!("fetch.js")))?.as_callable();
    let function = function.ok_or_else(|| JsNativeError::typ().with_message("fetch is not available"))?;
    function.call(&JsValue::undefined(), &[&natives, arguments].concat(), context)
}

fn send(_: &JsValue, arguments: &[JsValue], context: &mut Context) -> JsResult<JsValue> {
    match exchange(convert::to_text(arguments.get_or_undefined(0), context)?) {
        Ok(response) => convert::from_json(&response, context),
        Err(error) => Err(failure::throw(error, context)),
    }
}

fn exchange(request: String) -> Result<Value> {
    let (method, url, headers, body): (String, String, _, Option<String>) = Json::from_text(request)?.parse()?;
    let mut request = Request { headers, ..Request::new(&method, url) };
    if let Some(body) = body {
        request = request.with_body("text/plain; charset=utf-8", body);
    }
    let mut response = request.send()?;
    response.headers.retain(|(name, _)| name != REDIRECTED_HEADER);
    Ok(json!({ "status": response.status, "headers": response.headers, "text": response.try_text().ok() }))
}

/// As `JSON.parse`, but whole numbers stay exact.
fn parse(_: &JsValue, arguments: &[JsValue], context: &mut Context) -> JsResult<JsValue> {
    let text = arguments.get_or_undefined(0).to_string(context)?.to_std_string_lossy();
    let value = serde_json::from_str(&replace_lone_surrogates(&text));
    let value =
        value.map_err(|error| JsNativeError::typ().with_message(format!("the response is not JSON: {error}")))?;
    convert::from_json(&value, context)
}
