//! JSON values under a namespace and a key.
//!
//! An expired key is absent for every operation, whether or not [`sweep`] has removed its row yet.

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
    /// A hint for editors. It is not checked against the value.
    pub enum ValueType {
        /// Text.
        String = "string",
        /// A number.
        Number = "number",
        /// True or false.
        Boolean = "boolean",
        /// Anything.
        Json = "json",
    }
}

/// A stored value.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    /// Stays the same until the key is deleted or expires.
    pub store_id: Ulid,
    /// The namespace.
    pub namespace: String,
    /// The key.
    pub key: String,
    /// The value.
    pub value: Value,
    /// The hint that it was stored with.
    pub value_type: ValueType,
    /// 1 when the key is created, and one more with each write.
    pub revision: u64,
    /// The first instant at which it is absent.
    pub expires_at: Option<Timestamp>,
    /// When the key was created.
    pub created_at: Timestamp,
    /// When it was last written.
    pub updated_at: Timestamp,
}
