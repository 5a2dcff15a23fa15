//! Host calls that are answered from a script instead of the database, which is how a run is replayed.

use std::any::Any;

use runnel_types::Fault;
use serde_json::value::RawValue;

use crate::Operation;

/// A host call, as a node makes it.
pub struct Ask {
    /// What journals call it.
    pub name: &'static str,
    /// Two calls with the same target have results of the same kind: the name, or a request's method and URL.
    pub target: String,
    /// All that it says, as text that is equal for equal calls.
    pub arguments: String,
    /// Whether it changes anything, here or elsewhere.
    pub writes: bool,
    /// The [`Operation`], or the request.
    pub operation: Box<dyn Any + Send>,
}

impl Ask {
    pub(super) fn of<O: Operation>(operation: &O) -> Self {
        let (arguments, operation) = (format!("{operation:?}"), operation.clone().into_any());
        Self { name: O::NAME, target: O::NAME.to_owned(), arguments, writes: O::WRITES, operation }
    }
}

/// Answers the host calls of a replayed run.
pub trait Script: Send + Sync {
    /// A result as [`Call`](super::Call) holds it, or `None` to have the call made as in a dry run.
    fn answer(&self, ask: Ask) -> Result<Option<Box<RawValue>>, Fault>;
}
