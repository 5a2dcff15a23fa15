//! Who did what to a tag, and when.

use runnel_control::db::{Row, params};
use runnel_flow::Timestamp;

use crate::encoding::spelled;
use crate::{Result, Tx, deployments, events};

spelled! {
    /// What happened to a tag.
    pub enum Change {
        /// It got its first version.
        Created = "created",
        /// It got another version.
        Moved = "moved",
        /// Its overrides changed.
        Updated = "updated",
        /// It was deleted.
        Deleted = "deleted",
    }
}

/// One change to a tag.
#[derive(Clone, Debug)]
pub struct TagEvent {
    /// The tag.
    pub tag: String,
    /// What happened.
    pub action: Change,
    /// The version before.
    pub from_version: Option<u32>,
    /// The version after.
    pub to_version: Option<u32>,
    /// The name of the key that did it.
    pub performed_by: String,
    /// When.
    pub created_at: Timestamp,
}

/// The changes to one tag of a flow, deleted or not, or to all of them; newest first.
pub fn history(tx: &mut Tx, flow: &str, tag: Option<&str>) -> Result<Vec<TagEvent>> {
    deployments::require_flow(tx, flow)?;
    let read = |mut row: Row| {
        Ok(TagEvent {
            tag: row.next()?,
            action: Change::from_column(row.next()?)?,
            from_version: row.next()?,
            to_version: row.next()?,
            performed_by: row.next()?,
            created_at: row.next()?,
        })
    };
    let sql = "SELECT tag, change, from_version, to_version, performed_by, created_at FROM tag_history
               WHERE flow = ?1 AND (?2 IS NULL OR tag = ?2) ORDER BY seq DESC";
    let events = tx.query(sql, params![flow, tag])?.into_iter().map(read).collect::<Result<Vec<_>>>()?;
    if let (Some(tag), true) = (tag, events.is_empty()) {
        super::get(tx, flow, tag)?;
    }
    Ok(events)
}

pub(super) fn record(
    tx: &mut Tx,
    flow: &str,
    tag: &str,
    change: Change,
    (from, to): (Option<u32>, Option<u32>),
    by: &str,
) -> Result<()> {
    let now = tx.now();
    tx.execute(
        "INSERT INTO tag_history (flow, tag, change, from_version, to_version, performed_by, created_at) VALUES (?, ?, ?, ?, ?, ?, ?)",
        params![flow, tag, change.as_str(), from, to, by, now],
    )?;
    events::append(
        tx,
        events::Kind::Tag,
        &format!("tag.{}", change.as_str()),
        format_args!("{flow}:{tag}"),
        || serde_json::json!({ "flow": flow, "tag": tag, "from_version": from, "to_version": to, "by": by }),
    )
}
