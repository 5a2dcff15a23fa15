//! Replays recorded runs through another version of their flow, and reports what would go differently.

pub(crate) mod difference;
mod replayer;

use std::collections::BTreeMap;
use std::sync::Arc;

use runnel_flow::{Flow, SourceFile};
use runnel_host::api::{Access, deployments};
use runnel_host::{Result, Tenant, offline};
use runnel_storage::executions::{self, Filter, Status};
use runnel_storage::journal::Start;
use runnel_storage::{PageRequest, Tx, env, tags};
use runnel_types::{Code, Fault};
use serde_json::{Map, Value, json};
use ulid::Ulid;

pub use self::difference::{Difference, DifferenceKind};
use crate::recording::Recording;

/// Keeps the list of runs, and so the report, within a few megabytes.
const MAX_RUNS: usize = 100_000;

/// The version to replay runs through.
pub enum Candidate {
    /// The version that a tag points at.
    Tag(String),
    /// The version in a project's files, with the digests of its components by path. Nothing is deployed.
    Project(Vec<SourceFile>, Vec<(String, String)>),
}

/// What a replay found.
#[derive(Debug, Default)]
pub struct ReplayReport {
    /// How many runs were replayed.
    pub runs: usize,
    /// How many of them would go differently.
    pub differing: usize,
    /// One group for each kind of difference and node. It holds the difference in the newest run, and the ids of all
    /// runs that have such a difference, newest first.
    pub groups: Vec<(Difference, Vec<Ulid>)>,
}

/// Replays the `last` runs of a flow that completed or failed, or only those that came through `tag`. It needs the
/// role `admin`, and neither changes data nor sends a request.
pub async fn replay(
    access: &Access,
    flow: String,
    tag: Option<String>,
    last: usize,
    against: Candidate,
) -> Result<ReplayReport> {
    let tenant = access.open_as_admin().await?;
    if !(1..=MAX_RUNS).contains(&last) {
        return Err(Fault::new(Code::VALIDATION_ERROR, format!("`last` must be from 1 to {MAX_RUNS}, not {last}")));
    }
    let candidate = load_candidate(&tenant, &flow, against).await?;
    let (ids, env) = tenant.read(move |tx| Ok((ended_runs(tx, flow, tag, last)?, env::list(tx)?))).await?;
    let _permit = offline::acquire_permit(&tenant).await;
    let (mut report, mut groups) = (ReplayReport::default(), BTreeMap::new());
    for id in ids {
        offline::check_ready(&tenant)?;
        let recording = Recording::load(&tenant, id, &offline::memory_scope(&tenant)).await?;
        let Some(recording) = recording.filter(Recording::is_replayable) else {
            continue;
        };
        let start = start_for_candidate(&recording, &candidate, &env);
        let differences = replayer::replay_run(&tenant, &recording, candidate.clone(), start).await?;
        report.runs += 1;
        report.differing += usize::from(!differences.is_empty());
        for difference in differences {
            let (_, runs) =
                groups.entry((difference.kind, difference.node.clone())).or_insert((difference, Vec::new()));
            if runs.last() != Some(&id) {
                runs.push(id);
            }
        }
    }
    Ok(ReplayReport { groups: groups.into_values().collect(), ..report })
}

async fn load_candidate(tenant: &Tenant, flow: &str, against: Candidate) -> Result<Arc<Flow>> {
    match against {
        Candidate::Tag(tag) => offline::flow_at_tag(tenant, flow, &tag).await,
        Candidate::Project(files, components) => {
            let snapshot =
                deployments::compile(tenant, files, components).await?.flows.into_iter().find(|it| it.name() == flow);
            let missing = || Fault::new(Code::FLOW_NOT_FOUND, format!("none of these files holds the flow `{flow}`"));
            Flow::new(snapshot.ok_or_else(missing)?).map(Arc::new)
        }
    }
}

/// Lists the flow's `last` runs that completed or failed, newest first.
fn ended_runs(tx: &mut Tx, flow: String, tag: Option<String>, last: usize) -> runnel_storage::Result<Vec<Ulid>> {
    tags::get(tx, &flow, tag.as_deref().unwrap_or(tags::LATEST))?;
    let filter = Filter { flow: Some(flow), tag, ..Filter::default() };
    let (mut ids, mut request) = (Vec::new(), PageRequest { limit: Some(1000), cursor: None });
    loop {
        let page = executions::list(tx, &filter, &request)?;
        let ended = page.items.iter().filter(|run| matches!(run.status, Status::Completed | Status::Failed));
        ids.extend(ended.map(|run| run.id).take(last - ids.len()));
        request.cursor = page.next_cursor;
        if ids.len() == last || request.cursor.is_none() {
            return Ok(ids);
        }
    }
}

/// The run's start as it would have been if its tag had pointed at the candidate. Variables that were overridden keep
/// their values, and the others get the candidate's defaults.
fn start_for_candidate(recording: &Recording, candidate: &Flow, tenant_env: &[(String, String)]) -> Start {
    let (start, old_defaults) = (&recording.start, recording.flow.snapshot().variables());
    let mut vars = candidate.snapshot().variables().clone();
    let overrides =
        start.vars.as_object().into_iter().flatten().filter(|(name, value)| old_defaults.get(*name) != Some(value));
    vars.extend(overrides.map(|(name, value)| (name.clone(), value.clone())));
    let value = |name: &String| {
        let present = || json!(tenant_env.iter().find(|(known, _)| known == name).map(|(_, value)| value));
        (name.clone(), start.env.get(name).cloned().unwrap_or_else(present))
    };
    let env: Map<String, Value> = candidate.snapshot().env().iter().map(value).collect();
    Start { vars: Arc::new(vars.into()), env: Arc::new(env.into()), ..(**start).clone() }
}
