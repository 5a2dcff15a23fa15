//! Splits, which send a share of a tag's new runs to a second version, called the candidate.

use runnel_db::{Row, params};
use runnel_types::{Code, Timestamp};
use ulid::Ulid;

use super::canary::{Figures, Policy};
use super::history::{self, Change, Detail};
use super::{Tag, TagKind};
use crate::encoding::{from_text, to_text};
use crate::error::refuse;
use crate::timers::{self, TimerKind};
use crate::{Notice, Result, Tx};

const SELECT: &str = "SELECT id, flow, tag, version, percent, policy, stepped_at FROM tag_split";

/// The longest time between two evaluations of an automatic split, and so the longest that a failing candidate goes
/// unnoticed.
const MAX_CHECK_INTERVAL_MS: i64 = 5000;

/// The name that the history records as the author of an automatic step.
const AUTOMATIC: &str = "canary";

/// A tag's candidate version and its share of the runs.
#[derive(Clone, Debug, PartialEq)]
pub struct Split {
    /// The split's id. A new one is generated whenever the split is set by hand.
    pub id: Ulid,
    /// The flow's name.
    pub flow: String,
    /// The tag's name.
    pub tag: String,
    /// The candidate version.
    pub version: u32,
    /// The candidate's share of new runs.
    pub percent: u32,
    /// The policy that changes the share automatically, if there is one.
    pub policy: Option<Policy>,
    /// When the candidate got its current share.
    pub stepped_at: Timestamp,
}

fn from_row(mut row: Row) -> Result<Split> {
    Ok(Split {
        id: row.next()?,
        flow: row.next()?,
        tag: row.next()?,
        version: row.next()?,
        percent: row.next()?,
        policy: row.next::<Option<String>>()?.map(from_text).transpose()?,
        stepped_at: row.next()?,
    })
}

pub(super) fn of_tag(tx: &mut Tx, flow: &str, tag: &str) -> Result<Option<Split>> {
    tx.query_one(&format!("{SELECT} WHERE flow = ? AND tag = ?"), params![flow, tag])?.map(from_row).transpose()
}

/// Returns the split with this id, unless it has ended.
pub fn find(tx: &mut Tx, id: Ulid) -> Result<Option<Split>> {
    tx.query_one(&format!("{SELECT} WHERE id = ?"), params![id])?.map(from_row).transpose()
}

/// Sends `percent` of a tag's new runs to `target`, which is a version or a tag. 0 ends the split.
pub fn set(
    tx: &mut Tx,
    flow: &str,
    name: &str,
    target: &str,
    percent: u32,
    policy: Option<Policy>,
    by: &str,
) -> Result<Tag> {
    let (stable, tag) = (super::resolve(tx, flow, name)?.version, super::get(tx, flow, name)?);
    if tag.kind == TagKind::Version {
        return refuse(
            Code::TAG_LOCKED,
            format!("tag `{name}` is locked to its version; split another, such as `production`"),
        );
    }
    let version = super::target_version(tx, flow, target)?;
    if version == stable {
        return refuse(
            Code::VALIDATION_ERROR,
            format!("tag `{name}` points at v{version} already; name another version"),
        );
    }
    match (percent, &policy) {
        (0, None) if tag.split.as_ref().is_some_and(|split| split.version == version) => {
            return end(tx, &tag, by).and_then(|()| super::get(tx, flow, name));
        }
        (0, None) => return refuse(Code::CONFLICT, format!("tag `{name}` sends no runs to v{version}")),
        (1..=100, None) => {}
        (1..=99, Some(policy)) => policy.check()?,
        (_, None) => return refuse(Code::VALIDATION_ERROR, format!("a share is from 0 to 100 percent, not {percent}")),
        (_, Some(_)) => {
            return refuse(
                Code::VALIDATION_ERROR,
                format!("an automatic split starts at 1 to 99 percent, not {percent}"),
            );
        }
    }
    tag.split.iter().try_for_each(|old| remove(tx, old))?;
    let (id, now, stored) = (tx.new_id(), tx.now(), policy.as_ref().map(to_text).transpose()?);
    tx.execute(
        "INSERT INTO tag_split VALUES (?, ?, ?, ?, ?, ?, ?)",
        params![id, flow, name, version, percent, stored, now],
    )?;
    policy.iter().try_for_each(|policy| set_timer(tx, id, policy))?;
    let detail = Detail { percent: Some(percent), note: policy.map(|policy| policy.to_string()), figures: None };
    history::record_with(tx, flow, name, Change::Split, (Some(stable), Some(version)), by, detail)?;
    super::get(tx, flow, name)
}

/// Ends a tag's split, if it has one.
pub(super) fn end(tx: &mut Tx, tag: &Tag, by: &str) -> Result<()> {
    let Some(split) = &tag.split else { return Ok(()) };
    remove(tx, split)?;
    history::record(tx, &tag.flow, &tag.name, Change::Unsplit, (Some(split.version), tag.version), by)
}

fn remove(tx: &mut Tx, split: &Split) -> Result<()> {
    tx.execute("DELETE FROM tag_split WHERE id = ?", params![split.id])?;
    timers::unset(tx, TimerKind::Canary, split.id)
}

fn set_timer(tx: &mut Tx, id: Ulid, policy: &Policy) -> Result<()> {
    let due = tx.now() + policy.interval_ms.min(MAX_CHECK_INTERVAL_MS);
    timers::set(tx, TimerKind::Canary, id, due)
}

/// Handles a split's timer. Computing the statistics takes too long for the writer, so the listener is notified to do
/// that.
pub(crate) fn on_timer(tx: &mut Tx, id: Ulid) -> Result<()> {
    let Some(policy) = find(tx, id)?.and_then(|split| split.policy) else { return Ok(()) };
    tx.notify(Notice::Canary(id));
    set_timer(tx, id, &policy)
}

/// Sets the candidate's share, unless the split has changed since it was `evaluated`. A share of 0 rolls the candidate
/// back, and a share of 100 makes it the tag's version.
pub fn step(tx: &mut Tx, evaluated: &Split, percent: u32, note: String, figures: Figures) -> Result<()> {
    if find(tx, evaluated.id)?.as_ref() != Some(evaluated) {
        return Ok(());
    }
    let Split { id, flow, tag, version, .. } = evaluated;
    let (stable, candidate, now) = (super::get(tx, flow, tag)?.version, Some(*version), tx.now());
    let (change, versions) = match percent {
        0 => remove(tx, evaluated).map(|()| (Change::RolledBack, (candidate, stable)))?,
        100 => {
            let sql = "UPDATE tag SET version = ?, updated_at = ? WHERE flow = ? AND name = ?";
            tx.execute(sql, params![*version, now, flow.as_str(), tag.as_str()])?;
            remove(tx, evaluated).map(|()| (Change::Promoted, (stable, candidate)))?
        }
        _ => {
            tx.execute("UPDATE tag_split SET percent = ?, stepped_at = ? WHERE id = ?", params![percent, now, *id])?;
            (Change::Stepped, (stable, candidate))
        }
    };
    let detail = Detail { percent: Some(percent), note: Some(note), figures: Some(figures) };
    history::record_with(tx, flow, tag, change, versions, AUTOMATIC, detail)
}

/// Refuses to archive a version that gets a share of some tag's runs.
pub(crate) fn check_unused(tx: &mut Tx, flow: &str, version: u32) -> Result<()> {
    let row = tx.query_one(&format!("{SELECT} WHERE flow = ? AND version = ?"), params![flow, version])?;
    let Some(Split { tag, .. }) = row.map(from_row).transpose()? else { return Ok(()) };
    refuse(
        Code::CONFLICT,
        format!("v{version} gets a share of `{tag}`; end that first with `runnel tag split {flow} {tag} v{version}=0`"),
    )
}
