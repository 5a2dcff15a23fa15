//! The key-value store, which holds JSON values under a namespace and a key.
//!
//! Nodes and the API call the operations exported here. An expired key is absent for every operation, whether or not
//! [`sweep`] has removed its row yet.

mod expiry;
mod number;
mod read;
mod write;

pub use expiry::{next_expiry, sweep};
pub use number::Number;
pub use read::{Get, List, ListNamespaces};
use runnel_types::{Timestamp, string_enum};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use ulid::Ulid;
pub use write::{Counter, Delete, Increment, Set, Written};

string_enum! {
    /// The type of a value, as a hint for editors. It is not checked against the value.
    pub enum ValueType {
        /// The value is text.
        String = "string",
        /// The value is a number.
        Number = "number",
        /// The value is true or false.
        Boolean = "boolean",
        /// The value is any JSON.
        Json = "json",
    }
}

/// A key of the store, with its value and metadata.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StoreEntry {
    /// The entry's id. It stays the same until the key is deleted or expires.
    pub store_id: Ulid,
    /// The namespace's name.
    pub namespace: String,
    /// The key within the namespace.
    pub key: String,
    /// The stored value.
    pub value: Value,
    /// The type hint that the value was stored with.
    pub value_type: ValueType,
    /// The revision is 1 when the key is created, and rises by one with each write.
    pub revision: u64,
    /// The first instant at which the key counts as absent, if it expires.
    pub expires_at: Option<Timestamp>,
    /// When the key was created.
    pub created_at: Timestamp,
    /// When the key was last written.
    pub updated_at: Timestamp,
}
