//! Code that the store, the links and the tables share: input checks, paging, idempotency receipts and an audit trail.

pub mod audit;
pub(crate) mod check;
pub(crate) mod paging;
pub(crate) mod receipts;

use runnel_db::Row;
use serde::{Deserialize, Serialize};
use ulid::Ulid;

use crate::{Actor, Result};

/// A namespace of the store or of the links, and how much it holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NamespaceCount {
    /// The namespace's name.
    pub namespace: String,
    /// The number of keys or links in the namespace.
    pub count: u64,
}

/// One page of a listing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Page<T> {
    /// The page's items. There may be fewer than were asked for if they are large, so only the cursor shows whether
    /// more follow.
    pub items: Vec<T>,
    /// The cursor of the next page, or `None` on the last page.
    pub next_cursor: Option<String>,
}

pub(crate) fn namespace_counts(rows: Vec<Row>) -> Result<Vec<NamespaceCount>> {
    rows.into_iter().map(|mut row| Ok(NamespaceCount { namespace: row.next()?, count: row.next()? })).collect()
}

pub(crate) fn execution_of(actor: &Actor) -> Option<Ulid> {
    match actor {
        Actor::Run { run_id: execution, .. } => Some(*execution),
        Actor::Key { .. } => None,
    }
}
