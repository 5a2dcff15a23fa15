//! The history of a flow's tags: who changed which tag, how, and when.

use runnel_db::{Row, params};
use runnel_types::{Timestamp, string_enum};

use super::canary::Figures;
use crate::encoding::{from_text, to_text};
use crate::{Result, Tx, deployments, events};

string_enum! {
    /// What happened to a tag.
    pub enum Change {
        /// The tag got its first version.
        Created = "created",
        /// The tag was moved to another version.
        Moved = "moved",
        /// The tag's overrides changed.
        Updated = "updated",
        /// The tag was deleted.
        Deleted = "deleted",
        /// A share of the tag's runs was given to a candidate version.
        Split = "split",
        /// The tag's split was ended by hand, or because the tag was moved or deleted.
        Unsplit = "unsplit",
        /// The candidate's share was raised automatically.
        Stepped = "stepped",
        /// The candidate became the tag's version.
        Promoted = "promoted",
        /// The candidate failed its policy and lost its share.
        RolledBack = "rolled_back",
    }
}

/// One change to a tag.
#[derive(Clone, Debug)]
pub struct TagEvent {
    /// The tag's name.
    pub tag: String,
    /// What happened to the tag.
    pub action: Change,
    /// The version before the change.
    pub from_version: Option<u32>,
    /// The version after the change.
    pub to_version: Option<u32>,
    /// The name of the API key that made the change, or `canary` for an automatic step.
    pub performed_by: String,
    /// When the change was made.
    pub created_at: Timestamp,
    /// The details, if the change concerns a split.
    pub detail: Detail,
}

/// The details that the history records about a change to a split.
#[derive(Clone, Debug, Default)]
pub struct Detail {
    /// The candidate's share after the change.
    pub percent: Option<u32>,
    /// The policy, or the reason for an automatic step.
    pub note: Option<String>,
    /// The statistics on which an automatic step was based.
    pub figures: Option<Figures>,
}

/// Lists the changes to one tag of a flow, or to all of its tags, newest first. Deleted tags keep their history.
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

/// The versions before and after a change.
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
