//! The `store.*` nodes.

use runnel_sdk::store::{self, ListOptions, Number, SetOptions};
use runnel_sdk::values::Id;
use runnel_sdk::{Json, Result, Timestamp, node};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum ValueType {
    String,
    Number,
    Boolean,
    Json,
}

impl From<store::ValueType> for ValueType {
    fn from(value_type: store::ValueType) -> Self {
        match value_type {
            store::ValueType::String => Self::String,
            store::ValueType::Number => Self::Number,
            store::ValueType::Boolean => Self::Boolean,
            store::ValueType::Json => Self::Json,
        }
    }
}

impl From<ValueType> for store::ValueType {
    fn from(value_type: ValueType) -> Self {
        match value_type {
            ValueType::String => Self::String,
            ValueType::Number => Self::Number,
            ValueType::Boolean => Self::Boolean,
            ValueType::Json => Self::Json,
        }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Get {
    /// The collection that the key is in.
    namespace: Id,
    /// The key.
    key: Id,
}

#[derive(Default, Serialize, JsonSchema)]
pub struct Got {
    /// Whether the key exists. If not, the other fields are null.
    found: bool,
    /// What was stored.
    value: Json,
    /// The hint that it was stored with.
    value_type: Option<ValueType>,
    /// 1 when the key is created, and one more with each write.
    revision: Option<u64>,
    /// When it expires, in epoch milliseconds.
    expires_at: Option<Timestamp>,
}

/// Reads a stored value. An expired key is absent.
#[node(name = "store.get")]
pub fn get(input: Get) -> Result<Got> {
    Ok(store::entry(&input.namespace, &input.key)?.map_or_else(Got::default, |entry| Got {
        found: true,
        value: entry.value,
        value_type: Some(entry.value_type.into()),
        revision: Some(entry.revision),
        expires_at: entry.expires_at,
    }))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Set {
    /// The collection that the key is in. The first write creates it.
    namespace: Id,
    /// The key.
    key: Id,
    /// Any value.
    value: Json,
    /// A hint for editors, which is not checked against the value. Defaults to `json`.
    value_type: Option<ValueType>,
    /// Seconds until the key expires. Without it the key does not, whatever it did before.
    #[schemars(range(min = 1, max = 31_536_000))]
    ttl_seconds: Option<u64>,
    /// Fails with `CONFLICT` unless the key has this revision. 0 means that it must be absent.
    if_revision: Option<u64>,
    /// A write that repeats this key changes nothing and gives the first write's output.
    idempotency_key: Option<Id>,
}

#[derive(Serialize, JsonSchema)]
pub struct Written {
    /// The key's new revision.
    revision: u64,
    /// Whether the key was absent.
    created: bool,
}

/// Stores a value that outlives the run.
#[node(name = "store.set")]
pub fn set(input: Set) -> Result<Written> {
    let options = SetOptions {
        value_type: input.value_type.map(Into::into),
        ttl_seconds: input.ttl_seconds,
        if_revision: input.if_revision,
        idempotency_key: input.idempotency_key.map(Into::into),
    };
    let written = store::set_with(&input.namespace, &input.key, &input.value, &options)?;
    Ok(Written { revision: written.revision, created: written.created })
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Delete {
    /// The collection that the key is in.
    namespace: Id,
    /// The key.
    key: Id,
    /// A write that repeats this key changes nothing and gives the first write's output.
    idempotency_key: Option<Id>,
}

#[derive(Serialize, JsonSchema)]
pub struct Deleted {
    /// Whether the key existed.
    deleted: bool,
}

/// Deletes a stored value.
#[node(name = "store.delete")]
pub fn delete(input: Delete) -> Result<Deleted> {
    Ok(Deleted { deleted: store::delete_with(&input.namespace, &input.key, input.idempotency_key.as_deref())? })
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Increment {
    /// The collection that the key is in. The first write creates it.
    namespace: Id,
    /// The key.
    key: Id,
    /// What to add; it may be negative or fractional. Defaults to 1.
    // An amount that evaluates to null must not be counted as 1.
    #[serde(default = "one")]
    by: serde_json::Number,
    /// What an absent key starts from. Defaults to 0.
    initial: Option<serde_json::Number>,
    /// A write that repeats this key changes nothing and gives the first write's output.
    idempotency_key: Option<Id>,
}

fn one() -> serde_json::Number {
    1.into()
}

#[derive(Serialize, JsonSchema)]
pub struct Counter {
    /// The number after the addition.
    #[schemars(with = "serde_json::Number")]
    value: Number,
    /// The key's new revision.
    revision: u64,
}

/// Adds to a stored number atomically.
#[node(name = "store.increment")]
pub fn increment(input: Increment) -> Result<Counter> {
    let Increment { namespace, key, by, initial, idempotency_key } = input;
    let initial = initial.map_or(Number::Int(0), Into::into);
    let counter = store::increment_with(&namespace, &key, by.into(), initial, idempotency_key.as_deref())?;
    Ok(Counter { value: counter.value, revision: counter.revision })
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct List {
    /// The collection to list.
    namespace: Id,
    /// Only keys that start with this text.
    prefix: Option<Id>,
    /// The most items to give. Defaults to 100.
    #[schemars(range(min = 1, max = 200))]
    limit: Option<u32>,
    /// The `next_cursor` of the page before.
    cursor: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct Item {
    store_id: String,
    namespace: String,
    key: String,
    value: Json,
    value_type: ValueType,
    revision: u64,
    expires_at: Option<Timestamp>,
    created_at: Timestamp,
    updated_at: Timestamp,
}

#[derive(Serialize, JsonSchema)]
pub struct Listed {
    /// The entries.
    items: Vec<Item>,
    /// Null on the last page.
    next_cursor: Option<String>,
}

/// Lists stored values in order of key.
#[node(name = "store.list")]
pub fn list(input: List) -> Result<Listed> {
    let options = ListOptions { prefix: input.prefix.map(Into::into), limit: input.limit, cursor: input.cursor };
    let page = store::list(&input.namespace, &options)?;
    let item = |entry: store::Entry| Item {
        store_id: entry.store_id,
        namespace: entry.namespace,
        key: entry.key,
        value: entry.value,
        value_type: entry.value_type.into(),
        revision: entry.revision,
        expires_at: entry.expires_at,
        created_at: entry.created_at,
        updated_at: entry.updated_at,
    };
    Ok(Listed { items: page.items.into_iter().map(item).collect(), next_cursor: page.next_cursor })
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Nothing {}

#[derive(Serialize, JsonSchema)]
struct Namespace {
    namespace: String,
    key_count: u64,
}

#[derive(Serialize, JsonSchema)]
pub struct Namespaces {
    /// In order of name.
    namespaces: Vec<Namespace>,
}

/// Lists the namespaces that hold keys.
#[node(name = "store.list_namespaces")]
pub fn list_namespaces(_: Nothing) -> Result<Namespaces> {
    let found = store::list_namespaces()?.into_iter();
    Ok(Namespaces {
        namespaces: found.map(|one| Namespace { namespace: one.namespace, key_count: one.count }).collect(),
    })
}
