//! JSON values that outlive a run, under a namespace and a key. Needs `allow.store`.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Json, Result, Timestamp, host, json, wit};

pub use wit::store::{Counter, ListOptions, Number, SetOptions, ValueType, Written};
pub use wit::types::NamespaceCount;

/// A stored value and what is known about it.
#[derive(Clone, Debug)]
pub struct Entry {
    /// The entry's own id.
    pub store_id: String,
    /// Its namespace.
    pub namespace: String,
    /// Its key.
    pub key: String,
    /// What was stored.
    pub value: Json,
    /// A hint for editors.
    pub value_type: ValueType,
    /// 1 when the key is created, and one more with each write.
    pub revision: u64,
    /// When it expires, if ever.
    pub expires_at: Option<Timestamp>,
    /// When the key was created.
    pub created_at: Timestamp,
    /// When it was last written.
    pub updated_at: Timestamp,
}

/// Part of a longer list.
#[derive(Clone, Debug)]
pub struct Page<T> {
    /// The items of this page.
    pub items: Vec<T>,
    /// What asks for the next page, if there is one.
    pub next_cursor: Option<String>,
}

/// Reads a value.
pub fn get<T: DeserializeOwned>(namespace: &str, key: &str) -> Result<Option<T>> {
    entry(namespace, key)?.map(|entry| entry.value.parse()).transpose()
}

/// Reads a value with its revision and times.
pub fn entry(namespace: &str, key: &str) -> Result<Option<Entry>> {
    host::store::get(namespace, key).map_err(Error::from_host)?.map(Entry::from_host).transpose()
}

/// Writes a value that does not expire.
pub fn set(namespace: &str, key: &str, value: &(impl Serialize + ?Sized)) -> Result<Written> {
    set_with(namespace, key, value, &SetOptions::default())
}

/// Writes a value with an expiry, a condition on its revision or an idempotency key.
pub fn set_with(
    namespace: &str,
    key: &str,
    value: &(impl Serialize + ?Sized),
    options: &SetOptions,
) -> Result<Written> {
    host::store::set(namespace, key, &json::write(value)?, options).map_err(Error::from_host)
}

/// Deletes a key and tells whether it existed.
pub fn delete(namespace: &str, key: &str) -> Result<bool> {
    delete_with(namespace, key, None)
}

/// Deletes a key, once for each idempotency key.
pub fn delete_with(namespace: &str, key: &str, idempotency_key: Option<&str>) -> Result<bool> {
    host::store::delete(namespace, key, idempotency_key).map_err(Error::from_host)
}

/// Adds to a number atomically. An absent key starts from 0.
pub fn increment(namespace: &str, key: &str, by: impl Into<Number>) -> Result<Counter> {
    increment_with(namespace, key, by.into(), Number::Int(0), None)
}

/// Adds to a number atomically, once for each idempotency key. An absent key starts from `initial`.
pub fn increment_with(
    namespace: &str,
    key: &str,
    by: Number,
    initial: Number,
    idempotency_key: Option<&str>,
) -> Result<Counter> {
    host::store::increment(namespace, key, by, initial, idempotency_key).map_err(Error::from_host)
}

/// Lists entries in order of key.
pub fn list(namespace: &str, options: &ListOptions) -> Result<Page<Entry>> {
    let page = host::store::list_entries(namespace, options).map_err(Error::from_host)?;
    let items = page.items.into_iter().map(Entry::from_host).collect::<Result<_>>()?;
    Ok(Page { items, next_cursor: page.next_cursor })
}

/// Lists the granted namespaces that hold keys.
pub fn list_namespaces() -> Result<Vec<NamespaceCount>> {
    host::store::list_namespaces().map_err(Error::from_host)
}

impl Entry {
    fn from_host(entry: wit::store::Entry) -> Result<Self> {
        Ok(Self {
            store_id: entry.store_id,
            namespace: entry.namespace,
            key: entry.key,
            value: Json::from_text(entry.value)?,
            value_type: entry.value_type,
            revision: entry.revision,
            expires_at: entry.expires_at,
            created_at: entry.created_at,
            updated_at: entry.updated_at,
        })
    }
}

impl Number {
    /// The number as a float, which rounds whole numbers past 2^53.
    pub fn as_f64(self) -> f64 {
        match self {
            Self::Int(number) => number as f64,
            Self::Float(number) => number,
        }
    }
}

impl From<i64> for Number {
    fn from(number: i64) -> Self {
        Self::Int(number)
    }
}

impl From<i32> for Number {
    fn from(number: i32) -> Self {
        Self::Int(number.into())
    }
}

impl From<f64> for Number {
    fn from(number: f64) -> Self {
        Self::Float(number)
    }
}

impl From<serde_json::Number> for Number {
    fn from(number: serde_json::Number) -> Self {
        number.as_i64().map_or_else(|| Self::Float(number.as_f64().unwrap_or(f64::NAN)), Self::Int)
    }
}

impl Serialize for Number {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match *self {
            Self::Int(number) => serializer.serialize_i64(number),
            Self::Float(number) => serializer.serialize_f64(number),
        }
    }
}

generated_defaults! {
    SetOptions { value_type, ttl_seconds, if_revision, idempotency_key }
    ListOptions { prefix, limit, cursor }
}
