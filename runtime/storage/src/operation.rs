//! The unit of work that nodes and the API share.

use std::any::Any;
use std::fmt::Debug;

use serde::Serialize;
use serde::de::DeserializeOwned;
use ulid::Ulid;

use crate::{Result, Tx};

/// Who performs an operation.
#[derive(Clone, Debug)]
pub enum Actor {
    /// A node of a run.
    Run {
        /// The run.
        execution: Ulid,
        /// Its session, if it has one.
        session: Option<Ulid>,
    },
    /// An API client.
    Key {
        /// The key's name.
        name: String,
        /// The key's roles.
        roles: Vec<String>,
    },
}

/// A read or a change that happens whole or not at all.
///
/// `Clone` lets a dry run apply its changes again before each later call, since it can never keep them. `Debug` is
/// how a replay tells whether two calls say the same.
pub trait Operation: Clone + Debug + Send + 'static {
    /// The result. Journals store it, so its serialised form is part of the data format.
    type Output: Serialize + DeserializeOwned + Send + 'static;
    /// What journals call the operation. One that ends in `delete` or `drop` is allowed past the storage quota.
    const NAME: &'static str;
    /// Whether it may change anything.
    const WRITES: bool;
    /// Whether it is a read whose time may grow with a table's size.
    const SCANS: bool = false;

    /// Carries the operation out. If it fails, whatever it changed is undone.
    fn apply(self, tx: &mut Tx, actor: &Actor) -> Result<Self::Output>;

    /// Whether a read that [`SCANS`](Self::SCANS) is sure to be quick this time, and so may use the writer.
    fn is_quick(&self, _tx: &mut Tx) -> Result<bool> {
        Ok(true)
    }

    /// The operation, or the one that it wraps, for a replay to look into.
    fn into_any(self) -> Box<dyn Any + Send> {
        Box::new(self)
    }
}
