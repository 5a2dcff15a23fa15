//! Who did what to a tag, and when.

use runnel_db::{Row, params};
use runnel_types::{Timestamp, string_enum};

use super::canary::Figures;
use crate::encoding::{from_text, to_text};
use crate::{Result, Tx, deployments, events};

string_enum! {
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
        /// A share of its runs was given to a second version.
        Split = "split",
        /// Its split was ended by hand, or by a move.
        Unsplit = "unsplit",
        /// The second version's share went up by itself.
        Stepped = "stepped",
        /// The second version became its version.
        Promoted = "promoted",
        /// The second version did badly, and lost its share.
        RolledBack = "rolled_back",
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
    /// What there is to say of a split.
    pub detail: Detail,
}

/// What a change to a split adds to its entry.
#[derive(Clone, Debug, Default)]
pub struct Detail {
    /// The second version's share afterwards.
    pub percent: Option<u32>,
    /// The policy, or the reason for an automatic step.
    pub note: Option<String>,
    /// What an automatic step rested on.
    pub figures: Option<Figures>,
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
            detail: Detail {
                percent: row.next()?,
                note: row.next()?,
                figures: row.next::<Option<String>>()?.map(from_text).transpose()?,
            },
        })
    };
    let sql = "SELECT tag, change, from_version, to_version, performed_by, created_at, percent, note, figures
               FROM tag_history WHERE flow = ?1 AND (?2 IS NULL OR tag = ?2) ORDER BY seq DESC";
    let events = tx.query(sql, params![flow, tag])?.into_iter().map(read).collect::<Result<Vec<_>>>()?;
    if let (Some(tag), true) = (tag, events.is_empty()) {
        super::get(tx, flow, tag)?;
    }
    Ok(events)
}

/// The versions before and after.
type Versions = (Option<u32>, Option<u32>);

pub(super) fn record(tx: &mut Tx, flow: &str, tag: &str, change: Change, versions: Versions, by: &str) -> Result<()> {
    record_with(tx, flow, tag, change, versions, by, Detail::default())
}

pub(super) fn record_with(
    tx: &mut Tx,
    flow: &str,
    tag: &str,
    change: Change,
    (from, to): Versions,
    by: &str,
    Detail { percent, note, figures }: Detail,
) -> Result<()> {
    let (now, figures) = (tx.now(), figures.as_ref().map(to_text).transpose()?);
    tx.execute(
        "INSERT INTO tag_history (flow, tag, change, from_version, to_version, performed_by, created_at, percent, note, figures)
         VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        params![flow, tag, change.as_str(), from, to, by, now, percent, note, figures],
    )?;
    events::append(
        tx,
        events::Kind::Tag,
        &format!("tag.{}", change.as_str()),
        format_args!("{flow}:{tag}"),
        || serde_json::json!({ "flow": flow, "tag": tag, "from_version": from, "to_version": to, "by": by }),
    )
}
