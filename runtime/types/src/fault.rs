//! The one shape in which users see an error.

use serde::{Deserialize, Serialize};
use serde_json::Value;

/// An error that a flow can branch on and an API can return.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[error("{code}: {message}")]
pub struct Fault {
    /// A stable name in upper case, such as `CONFLICT`.
    pub code: String,
    /// The place, the cause and, where there is one, the remedy.
    pub message: String,
    /// Facts for programs to read; null when there are none. Boxed to keep results small.
    #[serde(default)]
    pub details: Box<Value>,
}

impl Fault {
    /// A fault without details.
    pub fn new(code: impl Into<String>, message: impl Into<String>) -> Self {
        Self { code: code.into(), message: message.into(), details: Box::default() }
    }

    /// Adds facts for programs to read.
    #[must_use]
    pub fn with_details(mut self, details: Value) -> Self {
        *self.details = details;
        self
    }
}
