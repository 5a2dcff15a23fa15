//! JSON values, and the parsing of input from outside with a limit on its depth.
//!
//! A parsed [`Value`] takes up to forty times the memory of its text, so it is used only for data that is small or
//! short-lived. What a run holds and hands on is a [`Json`], which is compact text in a buffer that clones share.

mod blob;
mod builder;
mod canonical;
mod footprint;
mod index;
mod scan;
#[cfg(test)]
mod tests;
mod value;

use std::borrow::Cow;
use std::io;

pub use blob::{Blob, BlobCache, BlobWriter, Digest, StoredBlob, referenced_digests};
pub(crate) use blob::{read_with_blobs, write_with_blobs};
pub use builder::JsonBuilder;
pub use footprint::Footprint;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
pub use value::{Json, Kind, MIN_SHARED_BYTES};

use crate::{Code, Fault, decode_text};

/// The highest possible depth limit. Values are traversed recursively, on stacks of 2 MiB.
pub const DEPTH_CEILING: usize = 512;

/// Parses input from outside, in which lists and objects may nest `max_depth` levels deep. A `max_depth` of 0 means
/// [`DEPTH_CEILING`].
///
/// Fails with `INVALID_JSON` or `VALUE_TOO_DEEP`.
pub fn parse(bytes: &[u8], max_depth: usize) -> Result<Value, Fault> {
    from_stored(checked_text(bytes, max_depth)?.as_bytes()).map_err(syntax_fault)
}

fn depth_limit(max_depth: usize) -> usize {
    if max_depth == 0 { DEPTH_CEILING } else { max_depth.min(DEPTH_CEILING) }
}

/// Decodes input from outside and checks its depth, after which it is safe to parse recursively.
fn checked_text(bytes: &[u8], max_depth: usize) -> Result<Cow<'_, str>, Fault> {
    let limit = depth_limit(max_depth);
    let text =
        decode_text(bytes).map_err(|error| Fault::new(Code::INVALID_JSON, format!("not valid JSON: {error}")))?;
    if text.len() > limit && scan::depth(text.as_bytes(), |_| 0) > limit {
        let message = format!("the JSON nests more than {limit} levels deep; flatten it");
        return Err(Fault::new(Code::VALUE_TOO_DEEP, message).with_details(json!({ "limit": limit })));
    }
    Ok(text)
}

fn syntax_fault(error: serde_json::Error) -> Fault {
    Fault::new(Code::INVALID_JSON, format!("not valid JSON: {error}"))
        .with_details(json!({ "line": error.line(), "column": error.column() }))
}

/// Parses Runnel's own data. It has no depth limit, because a value at the limit is stored inside wrappers.
pub fn from_stored<T: DeserializeOwned>(bytes: &[u8]) -> serde_json::Result<T> {
    let mut deserializer = serde_json::Deserializer::from_slice(bytes);
    deserializer.disable_recursion_limit();
    let value = T::deserialize(&mut deserializer)?;
    deserializer.end()?;
    Ok(value)
}

/// Returns the length of a value as compact JSON, without building the text.
pub fn encoded_len(value: &Value) -> usize {
    struct Counter(usize);
    impl io::Write for Counter {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.0 += bytes.len();
            Ok(bytes.len())
        }
        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let mut counter = Counter(0);
    serde_json::to_writer(&mut counter, value).map_or(usize::MAX, |()| counter.0)
}
