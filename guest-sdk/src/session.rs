//! State that the runs of one conversation share. Needs `allow.session`.
//!
//! Writes fail with `NO_SESSION` in a run that has none.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Json, Result, host, json};

/// A conversation.
#[derive(Clone, Debug)]
pub struct Session {
    /// Its id.
    pub id: String,
    /// The chat's id, or the value of a webhook's `session.key`.
    pub key: String,
    /// What expressions read as `session.variables`.
    pub variables: Json,
}

/// The run's session, if it has one.
pub fn current() -> Result<Option<Session>> {
    let Some(info) = host::session::current().map_err(Error::from_host)? else { return Ok(None) };
    Ok(Some(Session { id: info.id, key: info.key, variables: Json::from_text(info.variables)? }))
}

/// Merges an object into the session's variables, key by key, and gives all of them.
pub fn set_variables(changes: &impl Serialize) -> Result<Json> {
    Json::from_text(host::session::set_variables(&json::write(changes)?).map_err(Error::from_host)?)
}

/// Reads a value that a node keeps for itself, such as a chat history. Expressions cannot see it.
pub fn memory<T: DeserializeOwned>(name: &str) -> Result<Option<T>> {
    host::session::get_memory(name).map_err(Error::from_host)?.map(|value| json::parse(&value)).transpose()
}

/// Writes a value for [`memory`].
pub fn set_memory(name: &str, value: &(impl Serialize + ?Sized)) -> Result<()> {
    host::session::set_memory(name, &json::write(value)?).map_err(Error::from_host)
}
