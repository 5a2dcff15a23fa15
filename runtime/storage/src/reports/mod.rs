//! Read-only reports over many rows, for the API and the dashboard. They use only indexes that exist for other reasons,
//! so they add no cost to a run.

mod activity;
mod labels;
mod search;
mod stats;
mod text;
mod usage;

pub use activity::{TriggerActivity, trigger_activity};
pub use labels::{LinkLabels, link_labels};
use runnel_types::Timestamp;
pub use search::{Hit, Search, SearchResults, search};
pub use stats::{Bucket, stats};
pub use text::Excerpt;
use ulid::Ulid;
pub use usage::{Usage, usage};

const HOUR_MS: Timestamp = 3_600_000;

/// Returns the smallest id with this time. Ids begin with their time, so a span of time is a range of the primary key.
fn first_id_at(time: Timestamp) -> Ulid {
    const LAST_MS: Timestamp = (1 << Ulid::TIME_BITS) - 1;
    Ulid::from_parts(time.clamp(0, LAST_MS).unsigned_abs(), 0)
}
