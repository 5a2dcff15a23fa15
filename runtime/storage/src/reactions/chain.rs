//! How many runs in a row have each been started by the one before, so that a circle of them can be stopped.
//!
//! The count is `trigger.depth` of the outermost run. Only the host sets keys at the top of `trigger`.

use std::sync::Arc;

use ulid::Ulid;

use crate::journal::{Start, stored};
use crate::{Result, Tx};

/// What a run started with, unless it is a dry run or has been forgotten.
pub(super) fn start_of(tx: &mut Tx, execution: Ulid) -> Result<Option<Arc<Start>>> {
    tx.journals.start_of(execution).map_or_else(|| stored::any_start(tx, execution), |start| Ok(Some(start)))
}

/// The depth of a run. One that no row and no failure started has none.
pub(super) fn depth(tx: &mut Tx, execution: Ulid) -> Result<u64> {
    start_of(tx, execution)?.map_or(Ok(0), |start| depth_from(tx, &start))
}

pub(super) fn depth_from(tx: &mut Tx, start: &Start) -> Result<u64> {
    match start.ancestors.first() {
        Some(root) => depth(tx, *root),
        None => Ok(start.trigger["depth"].as_u64().unwrap_or(0)),
    }
}
