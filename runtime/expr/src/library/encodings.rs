//! Filters to and from JSON, Base64, URLs and markup.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use serde::Serialize;
use serde_json::Value;
use serde_json::ser::{PrettyFormatter, Serializer};
use sha2::{Digest, Sha256};

use super::{Arguments, Context, Function, function};
use crate::meter::{Result, invalid};
use crate::render::{Escape, into_string};

/// The default limit on the depth of a request's body.
const MAX_JSON_DEPTH: usize = 128;

/// Wider indentation helps no reader.
const MAX_INDENT: usize = 16;

pub(super) const FILTERS: &[Function] = &[
    function(&["tojson"], &["indent?"], to_json),
    function(&["fromjson"], &[], from_json),
    function(&["escape", "e"], &[], escape),
    function(&["urlencode"], &[], url_encode),
    function(&["b64encode"], &[], |context, given| Ok(STANDARD.encode(&*context.text(given.subject())?).into())),
    function(&["b64decode"], &[], base64_decode),
    function(&["sha256"], &[], sha256),
];

fn to_json(context: &mut Context<'_>, given: Arguments<'_>) -> Result<Value> {
    let (mut json, indent) = (Vec::new(), given.count(1)?.map(|width| " ".repeat(width.min(MAX_INDENT))));
    context.meter.write(&mut json, |out| match &indent {
        Some(indent) => given
            .subject()
            .serialize(&mut Serializer::with_formatter(out, PrettyFormatter::with_indent(indent.as_bytes()))),
        None => serde_json::to_writer(out, given.subject()),
    })?;
    Ok(into_string(json).into())
}

fn from_json(context: &mut Context<'_>, given: Arguments<'_>) -> Result<Value> {
    if given.subject().is_null() {
        return Ok(Value::Null);
    }
    let text = context.text(given.subject())?;
    // Every value but the first follows one of these.
    context.meter.values(text.bytes().filter(|byte| b",[{".contains(byte)).count())?;
    runnel_types::json::parse(text.as_bytes(), MAX_JSON_DEPTH).or_else(|fault| invalid(fault.message))
}

fn escape(context: &mut Context<'_>, given: Arguments<'_>) -> Result<Value> {
    let (mut out, text) = (String::new(), context.text(given.subject())?);
    Escape::Html.push(&mut context.meter, &mut out, &text)?;
    Ok(out.into())
}

/// An object becomes a query string, without its null values.
fn url_encode(context: &mut Context<'_>, given: Arguments<'_>) -> Result<Value> {
    let mut out = String::new();
    let Value::Object(entries) = given.subject() else {
        let text = context.text(given.subject())?;
        return Escape::UrlComponent.push(&mut context.meter, &mut out, &text).map(|()| out.into());
    };
    context.meter.visits(entries.len())?;
    for (key, value) in entries.iter().filter(|(_, value)| !value.is_null()) {
        let value = context.text(value)?;
        out.push_str(if out.is_empty() { "" } else { "&" });
        Escape::UrlComponent.push(&mut context.meter, &mut out, key)?;
        out.push('=');
        Escape::UrlComponent.push(&mut context.meter, &mut out, &value)?;
    }
    Ok(out.into())
}

/// Reads both alphabets, with or without padding.
fn base64_decode(context: &mut Context<'_>, given: Arguments<'_>) -> Result<Value> {
    let text = context.text(given.subject())?.trim().trim_end_matches('=').replace('-', "+").replace('_', "/");
    let decoded = STANDARD_NO_PAD.decode(text).ok().and_then(|bytes| String::from_utf8(bytes).ok());
    decoded.map_or_else(|| invalid("this is not the Base64 of any text"), |text| Ok(text.into()))
}

fn sha256(context: &mut Context<'_>, given: Arguments<'_>) -> Result<Value> {
    context.meter.values(2)?;
    Ok(hex::encode(Sha256::digest(&*context.text(given.subject())?)).into())
}
