//! Encodes structured values for columns, either as JSON text or packed: a format version and compressed JSON.

use runnel_types::{json, packed};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Result};

/// The version of the JSON inside packed columns.
const FORMAT: u8 = 1;

pub(crate) fn to_text(value: &impl Serialize) -> Result<String> {
    Ok(serde_json::to_string(value)?)
}

pub(crate) fn from_text<T: DeserializeOwned>(text: String) -> Result<T> {
    Ok(json::from_stored(text.as_bytes())?)
}

pub(crate) fn pack_json(json: &[u8]) -> Vec<u8> {
    packed::pack(FORMAT, json)
}

pub(crate) fn pack(value: &impl Serialize) -> Result<Vec<u8>> {
    Ok(pack_json(&serde_json::to_vec(value)?))
}

pub(crate) fn unpack_json(bytes: &[u8]) -> Result<Vec<u8>> {
    match packed::unpack(bytes).map_err(|error| Error::Corrupt(error.to_string()))? {
        (FORMAT, json) => Ok(json),
        (other, _) => Err(Error::Corrupt(format!("format {other} is newer than this version of Runnel; upgrade it"))),
    }
}

pub(crate) fn unpack<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    Ok(json::from_stored(&unpack_json(bytes)?)?)
}
