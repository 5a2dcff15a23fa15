//! Host calls that are answered from a script instead of the database, which is how a run is replayed.

use std::any::Any;

use runnel_types::Fault;
use serde_json::value::RawValue;

use crate::Operation;

/// A host call that a replayed node makes, which is passed to the [`Script`].
pub struct ScriptedCall {
    /// The name under which journals record the call.
    pub name: &'static str,
    /// The name of the operation, or the method and URL of a request. Two calls with the same target have results of
    /// the same kind.
    pub target: String,
    /// All arguments of the call, as text that is equal for equal calls.
    pub arguments: String,
    /// Whether the call changes anything, in the database or outside.
    pub writes: bool,
    /// The [`Operation`] or the request itself, for the script to downcast.
    pub operation: Box<dyn Any + Send>,
}

impl ScriptedCall {
    pub(super) fn of<O: Operation>(operation: &O) -> Self {
        let (arguments, operation) = (format!("{operation:?}"), operation.clone().into_any());
        Self { name: O::NAME, target: O::NAME.to_owned(), arguments, writes: O::WRITES, operation }
    }
}

/// Answers the host calls of a replayed run.
pub trait Script: Send + Sync {
    /// Returns the call's result in the form that the journal records, or `None` to have the call made as in a dry run.
    fn answer(&self, ask: ScriptedCall) -> Result<Option<Box<RawValue>>, Fault>;
}
