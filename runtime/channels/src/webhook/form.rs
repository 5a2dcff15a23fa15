//! Queries and forms, with or without files.

use std::convert::Infallible;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use encoding_rs::Encoding;
use futures_util::{FutureExt, stream};
use multer::Multipart;
use percent_encoding::percent_decode;
use runnel_types::{Code, Fault};
use serde_json::map::Entry;
use serde_json::{Map, Value, json};

use super::body::{ContentType, legacy_text};

/// The most parts in a form. The parser scans the rest of the body for each part, so this bounds its time.
const MAX_PARTS: usize = 1000;

/// The fields of a form or a query.
pub(super) fn urlencoded(encoded: &[u8], charset: Option<&'static Encoding>) -> Value {
    let decode = |part: &[u8]| {
        let spaced: Vec<u8> = part.iter().map(|byte| if *byte == b'+' { b' ' } else { *byte }).collect();
        legacy_text(&percent_decode(&spaced).collect::<Vec<_>>(), charset).into_owned()
    };
    let mut fields = Map::new();
    for pair in encoded.split(|byte| *byte == b'&').filter(|pair| !pair.is_empty()) {
        let mut halves = pair.splitn(2, |byte| *byte == b'=').map(decode);
        add(&mut fields, halves.next().unwrap_or_default(), halves.next().unwrap_or_default().into());
    }
    fields.into()
}

/// The fields of a multipart form. A file is `{file_name, content_type, size, base64}`.
pub(super) fn multipart(boundary: &str, body: Bytes) -> Result<Value, Fault> {
    let invalid = |cause: &dyn std::fmt::Display| {
        Fault::new(
            Code::INVALID_BODY,
            format!("the multipart form cannot be read: {cause}; check the sender's Content-Type"),
        )
    };
    let mut parts = Multipart::new(stream::iter([Ok::<_, Infallible>(body)]), boundary);
    let read = async {
        let mut fields = Map::new();
        while let Some(part) = parts.next_field().await.map_err(|error| invalid(&error))? {
            if part.index() >= MAX_PARTS {
                return Err(Fault::new(
                    Code::BODY_TOO_LARGE,
                    format!("the form has over {MAX_PARTS} parts; send fewer"),
                ));
            }
            let name = part.name().unwrap_or_default().to_owned();
            let file_name = part.file_name().map(str::to_owned);
            let content_type = part.content_type().map(ToString::to_string);
            let bytes = part.bytes().await.map_err(|error| invalid(&error))?;
            let label = ContentType::of(content_type.as_deref().unwrap_or("text/plain"));
            let value = match file_name {
                None if label.is_text() => legacy_text(&bytes, label.charset).into(),
                // A browser sends this for a file input that was left empty.
                Some(name) if name.is_empty() && bytes.is_empty() => Value::Null,
                _ => json!({
                    "file_name": file_name,
                    "content_type": content_type,
                    "size": bytes.len(),
                    "base64": BASE64_STANDARD.encode(&bytes),
                }),
            };
            add(&mut fields, name, value);
        }
        Ok(fields.into())
    };
    // The whole body is in memory, so if the parser waits for more, the body is truncated.
    read.now_or_never().unwrap_or_else(|| Err(invalid(&"it ends too early")))
}

/// A name that is repeated gives a list.
fn add(fields: &mut Map<String, Value>, name: String, value: Value) {
    match fields.entry(name) {
        Entry::Vacant(entry) => drop(entry.insert(value)),
        Entry::Occupied(entry) => match entry.into_mut() {
            Value::Array(values) => values.push(value),
            first => *first = Value::Array(vec![first.take(), value]),
        },
    }
}
