//! The one shape in which users see an error.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Code;

/// An error that a flow can branch on and an API can return.
///
/// Any part of Runnel makes one at the place that knows the cause. It is then passed up unchanged: the engine hands it
/// to `retry` and the `error` port, the journal stores it, and the server turns its code into a status.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[error("{code}: {message}")]
pub struct Fault {
    /// The name of a [`Code`], such as `CONFLICT`, or a name that a user's node or flow has chosen.
    pub code: String,
    /// The place, the cause and, where there is one, the remedy.
    pub message: String,
    /// Facts for programs to read, or null when there are none. They are boxed to keep results small.
    #[serde(default)]
    pub details: Box<Value>,
}

impl Fault {
    /// Makes a fault without details.
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        Self::custom(code, message)
    }

    /// Makes a fault whose code came from outside: from a node, a mock in a flow test, or a server's answer.
    pub fn custom(code: impl Into<String>, message: impl Into<String>) -> Self {
        Self { code: code.into(), message: message.into(), details: Box::default() }
    }

    /// Adds facts for programs to read.
    #[must_use]
    pub fn with_details(mut self, details: Value) -> Self {
        *self.details = details;
        self
    }

    /// Whether the fault has one of these codes.
    pub fn is_any(&self, codes: &[Code]) -> bool {
        codes.iter().any(|code| self.code == *code)
    }
}
