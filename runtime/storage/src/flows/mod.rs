//! Flows as a whole: what they are for and take, their files, and the end of their versions and of themselves.

mod callers;
mod input;
mod removal;
pub mod sources;

use std::collections::BTreeMap;

pub use callers::{FlowCall, calls_of_tag, calls_of_tags};
pub use input::check_input;
pub use removal::{archive_unused, delete, require_no_callers, require_no_runs, unfinished_runs};
use runnel_db::{Row, params};
use runnel_flow::Snapshot;
use runnel_types::Timestamp;

use crate::deployments::{self, Deployment};
use crate::encoding::{from_text, to_text};
use crate::{Result, Tx};

/// A flow, described by the version that `latest` points at.
#[derive(Clone, Debug)]
pub struct FlowInfo {
    /// The flow's name.
    pub name: String,
    /// The version that `latest` points at.
    pub version: u32,
    /// Whether that version is archived.
    pub archived: bool,
    /// When that version was deployed.
    pub deployed_at: Timestamp,
    /// The flow's `description`.
    pub description: Option<String>,
    /// The flow's `input`, as JSON text.
    pub input: Option<String>,
    /// The version of each tag that has one, apart from the tags that are locked to their versions.
    pub tags: BTreeMap<String, u32>,
    /// The names of the flow's triggers.
    pub triggers: Vec<String>,
}

/// Lists one flow or all flows, by name.
pub fn list(tx: &mut Tx, flow: Option<&str>) -> Result<Vec<FlowInfo>> {
    flow.map(|flow| deployments::require_flow(tx, flow)).transpose()?;
    let sql = "SELECT d.flow, d.version, archived, d.created_at, description, input,
                      (SELECT json_group_object(name, version) FROM tag WHERE flow = d.flow AND name != 'v' || version),
                      (SELECT json_group_array(name) FROM flow_trigger WHERE flow = d.flow AND deleted = 0)
               FROM tag latest JOIN deployment d USING (flow, version)
               WHERE latest.name = 'latest' AND (?1 IS NULL OR d.flow = ?1) ORDER BY d.flow";
    let read = |mut row: Row| {
        Ok(FlowInfo {
            name: row.next()?,
            version: row.next()?,
            archived: row.next()?,
            deployed_at: row.next()?,
            description: row.next()?,
            input: row.next()?,
            tags: from_text(row.next()?)?,
            triggers: from_text(row.next()?)?,
        })
    };
    tx.query(sql, params![flow])?.into_iter().map(read).collect()
}

/// Stores the `description` and the `input` of a new version.
pub fn describe(tx: &mut Tx, deployment: &Deployment, snapshot: &Snapshot) -> Result<()> {
    let input = snapshot.input().map(to_text).transpose()?;
    let sql = "UPDATE deployment SET description = ?, input = ? WHERE id = ?";
    tx.execute(sql, params![snapshot.description(), input, deployment.id])?;
    Ok(())
}
