//! Immutable, numbered versions of flows.

use runnel_db::{Row, params};
use runnel_flow::Snapshot;
use runnel_types::{Code, Fault, Timestamp, did_you_mean};
use serde_json::{Map, Value};
use ulid::Ulid;

use crate::encoding::{from_text, to_text};
use crate::error::refuse;
use crate::{Error, Result, Tx, components, tags};

const SELECT: &str = "SELECT id, flow, version, digest, archived, created_at, created_by,
                             (SELECT json_group_array(name) FROM tag WHERE tag.flow = d.flow AND tag.version = d.version)
                      FROM deployment d";

/// One version of a flow.
#[derive(Clone, Debug)]
pub struct Deployment {
    /// The deployment's id.
    pub id: Ulid,
    /// The flow's name.
    pub flow: String,
    /// The version number, which counts from 1.
    pub version: u32,
    /// The snapshot's digest, which is equal for snapshots that mean the same.
    pub digest: String,
    /// Whether the version is archived, and so may no longer start runs.
    pub archived: bool,
    /// When the version was deployed.
    pub created_at: Timestamp,
    /// The name of the API key that deployed the version.
    pub created_by: String,
    /// The names of the tags that point at the version.
    pub tags: Vec<String>,
}

/// A compiled flow to deploy.
#[derive(Clone, Debug)]
pub struct NewDeployment {
    /// The flow's name.
    pub flow: String,
    /// The snapshot's digest, which is equal for snapshots that mean the same.
    pub digest: String,
    /// The packed snapshot.
    pub snapshot: Vec<u8>,
    /// The default values of the flow's variables.
    pub variables: Map<String, Value>,
    /// The names that the flow lists in `env`.
    pub env_names: Vec<String>,
}

fn from_row(mut row: Row) -> Result<Deployment> {
    Ok(Deployment {
        id: row.next()?,
        flow: row.next()?,
        version: row.next()?,
        digest: row.next()?,
        archived: row.next()?,
        created_at: row.next()?,
        created_by: row.next()?,
        tags: from_text(row.next()?)?,
    })
}

/// Adds a version, unless the newest has the same digest and is not archived, and points `latest` at the result.
/// Returns the version and whether it is new.
pub fn create(tx: &mut Tx, new: NewDeployment, by: &str) -> Result<(Deployment, bool)> {
    let newest = tx.query_one(&format!("{SELECT} WHERE flow = ? ORDER BY version DESC LIMIT 1"), params![&new.flow])?;
    let newest = newest.map(from_row).transpose()?;
    let changed = newest.as_ref().is_none_or(|newest| newest.digest != new.digest || newest.archived);
    let version = newest.map_or(0, |newest| newest.version) + u32::from(changed);
    if changed {
        let (id, now) = (tx.new_id(), tx.now());
        tx.execute(
            "INSERT INTO deployment (id, flow, version, digest, created_at, created_by, variables, env_names, snapshot)
             VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            params![
                id,
                &new.flow,
                version,
                new.digest,
                now,
                by,
                to_text(&new.variables)?,
                to_text(&new.env_names)?,
                new.snapshot
            ],
        )?;
    }
    tags::mark_deployed(tx, &new.flow, version, by)?;
    Ok((get(tx, &new.flow, version)?, changed))
}

/// Finds a version.
pub fn get(tx: &mut Tx, flow: &str, version: u32) -> Result<Deployment> {
    if let Some(row) =
        tx.query_one(&format!("{SELECT} WHERE flow = ? AND version = ? AND deleted = 0"), params![flow, version])?
    {
        return from_row(row);
    }
    require_flow(tx, flow)?;
    refuse(
        Code::DEPLOYMENT_NOT_FOUND,
        format!("flow `{flow}` has no version {version}; `runnel deployment list {flow}` shows its versions"),
    )
}

/// Finds the version that a tag points at, even if it is archived.
pub fn at_tag(tx: &mut Tx, flow: &str, tag: &str) -> Result<Deployment> {
    let version = match tags::get(tx, flow, tag)?.version {
        Some(version) => version,
        None => tags::resolve(tx, flow, tag)?.version,
    };
    get(tx, flow, version)
}

/// Lists the versions of one flow or of all, by flow and newest first.
pub fn list(tx: &mut Tx, flow: Option<&str>) -> Result<Vec<Deployment>> {
    flow.map(|flow| require_flow(tx, flow)).transpose()?;
    let sql = format!("{SELECT} WHERE deleted = 0 AND (?1 IS NULL OR flow = ?1) ORDER BY flow, version DESC");
    tx.query(&sql, params![flow])?.into_iter().map(from_row).collect()
}

/// Reads a version's packed snapshot.
pub fn snapshot(tx: &mut Tx, flow: &str, version: u32) -> Result<Vec<u8>> {
    match tx.query_one("SELECT snapshot FROM deployment WHERE flow = ? AND version = ?", params![flow, version])? {
        Some(mut row) => Ok(row.next()?),
        None => refuse(Code::DEPLOYMENT_NOT_FOUND, format!("flow `{flow}` has no version {version}")),
    }
}

/// Stops a version from starting runs. Runs that have already started continue.
pub fn archive(tx: &mut Tx, flow: &str, version: u32) -> Result<Deployment> {
    tags::split::check_unused(tx, flow, version)?;
    tx.execute("UPDATE deployment SET archived = 1 WHERE flow = ? AND version = ?", params![flow, version])?;
    get(tx, flow, version)
}

/// Lets an archived version start runs again. It fails if one of the version's components has been deleted meanwhile.
pub fn unarchive(tx: &mut Tx, flow: &str, version: u32) -> Result<Deployment> {
    let deployment = get(tx, flow, version)?;
    let snapshot = Snapshot::decode(&snapshot(tx, flow, version)?)
        .map_err(|error| Error::Corrupt(format!("version {version} of flow `{flow}`: {error}")))?;
    let digests = snapshot.components();
    if components::keep_all(tx, &digests)?.len() < digests.len() {
        let message = format!(
            "a component of {flow} v{version} was deleted after the version was archived; deploy the flow's files again"
        );
        return refuse(Code::COMPONENT_NOT_FOUND, message);
    }
    tx.execute("UPDATE deployment SET archived = 0 WHERE id = ?", params![deployment.id])?;
    Ok(Deployment { archived: false, ..deployment })
}

/// Fails if a version may not start runs, because it is archived or its flow was deleted.
pub fn require_active(tx: &mut Tx, flow: &str, version: u32) -> Result<()> {
    if get(tx, flow, version)?.archived { Err(archived(flow, version).into()) } else { Ok(()) }
}

/// Counts the versions that are not archived.
pub fn count_active(tx: &mut Tx) -> Result<u64> {
    let row = tx.query_one("SELECT count(*) FROM deployment WHERE archived = 0", params![])?;
    Ok(row.map_or(Ok(0), |mut row| row.next())?)
}

pub(crate) fn archived(flow: &str, version: u32) -> Fault {
    let message = format!(
        "version {version} of flow `{flow}` is archived; use another version, or undo that with \
         `runnel deployment unarchive {flow} v{version}`"
    );
    Fault::new(Code::DEPLOYMENT_ARCHIVED, message)
}

/// Fails unless the flow is deployed.
pub fn require_flow(tx: &mut Tx, flow: &str) -> Result<()> {
    if tx.query_one("SELECT 1 FROM deployment WHERE flow = ? AND deleted = 0 LIMIT 1", params![flow])?.is_some() {
        return Ok(());
    }
    let rows = tx.query("SELECT DISTINCT flow FROM deployment WHERE deleted = 0", params![])?;
    let flows = rows.into_iter().map(|mut row| row.next()).collect::<Result<Vec<String>, _>>()?;
    let remedy = match did_you_mean(flow, flows.iter().map(String::as_str)) {
        Some(near) => format!("did you mean `{near}`?"),
        None => "deploy it with `runnel deploy`".into(),
    };
    refuse(Code::FLOW_NOT_FOUND, format!("there is no flow `{flow}`; {remedy}"))
}
