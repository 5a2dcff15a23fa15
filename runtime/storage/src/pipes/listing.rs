//! Lists the pipes of deployed flows.

use runnel_db::params;
use runnel_flow::{PipeSpec, Snapshot};
use serde::Serialize;

use crate::{Error, Result, Tx, deployments, tags};

/// A pipe of one version of a flow.
#[derive(Clone, Debug, Serialize)]
pub struct DeployedPipe {
    /// The flow's name.
    pub flow: String,
    /// The flow's version.
    pub version: u32,
    /// The pipe's declaration.
    #[serde(flatten)]
    pub pipe: PipeSpec,
}

/// Lists the pipes of the version that a tag points at.
pub fn of_flow(tx: &mut Tx, flow: &str, tag: &str) -> Result<Vec<DeployedPipe>> {
    let version = tags::get(tx, flow, tag)?.version;
    version.map_or(Ok(Vec::new()), |version| of_version(tx, flow, version))
}

/// Lists the pipes that write to a table, from every version that a movable tag points at.
pub fn of_table(tx: &mut Tx, table: &str) -> Result<Vec<DeployedPipe>> {
    let select = "SELECT DISTINCT flow, version FROM tag
        WHERE version IS NOT NULL AND name <> 'v' || version ORDER BY flow, version";
    let mut pipes = Vec::new();
    for mut row in tx.query(select, params![])? {
        let (flow, version): (String, _) = (row.next()?, row.next()?);
        pipes.extend(of_version(tx, &flow, version)?.into_iter().filter(|listed| listed.pipe.table == table));
    }
    Ok(pipes)
}

fn of_version(tx: &mut Tx, flow: &str, version: u32) -> Result<Vec<DeployedPipe>> {
    let stored = deployments::snapshot(tx, flow, version)?;
    let snapshot = Snapshot::decode(&stored).map_err(|error| Error::Corrupt(error.to_string()))?;
    Ok(snapshot
        .pipes()
        .iter()
        .map(|pipe| DeployedPipe { flow: flow.to_owned(), version, pipe: pipe.clone() })
        .collect())
}
