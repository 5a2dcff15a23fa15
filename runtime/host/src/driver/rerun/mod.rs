//! Recorded runs put to use again: replayed through another version, or exported as a test.
//!
//! A journal holds what each node was given and gave, and the result of each host call, but not the call's
//! arguments. Those are found by running the recorded node again, so a live run records nothing for this.

mod book;
mod difference;
mod export;
mod player;
mod recording;
mod volatile;
mod world;

use std::collections::BTreeMap;
use std::sync::Arc;

use runnel_flow::{Flow, SourceFile};
use runnel_storage::executions::{self, Filter, Status};
use runnel_storage::journal::Start;
use runnel_storage::{PageRequest, Tx, env, tags};
use runnel_types::{Code, Fault};
use serde_json::{Map, Value, json};
use ulid::Ulid;

pub(super) use self::book::Book;
pub use self::difference::{Difference, DifferenceKind};
pub use self::export::Export;
use self::recording::Recording;
use crate::{Result, Tenant};

/// Keeps the list of runs, and so the report, within a few megabytes.
const MAX_RUNS: usize = 100_000;

/// The version to replay runs through.
pub enum Candidate {
    /// The one that a tag points at.
    Tag(String),
    /// The one in a project's files, with the digests of its components by path. Nothing is deployed.
    Project(Vec<SourceFile>, Vec<(String, String)>),
}

/// What a replay found.
#[derive(Debug, Default)]
pub struct Replayed {
    /// How many runs were replayed.
    pub runs: usize,
    /// How many of them would go differently.
    pub differing: usize,
    /// For each kind and node, the difference in the newest run, and all the runs that have one, newest first.
    pub groups: Vec<(Difference, Vec<Ulid>)>,
}

impl Tenant {
    /// Replays a flow's `last` runs that completed or failed, or only those that came through `tag`.
    pub async fn replay(
        self: &Arc<Self>,
        flow: String,
        tag: Option<String>,
        last: usize,
        against: Candidate,
    ) -> Result<Replayed> {
        if !(1..=MAX_RUNS).contains(&last) {
            return Err(Fault::new(Code::VALIDATION_ERROR, format!("`last` must be from 1 to {MAX_RUNS}, not {last}")));
        }
        let candidate = self.candidate(&flow, against).await?;
        let (ids, env) = self.read(move |tx| Ok((ended_runs(tx, flow, tag, last)?, env::list(tx)?))).await?;
        let _slot = self.host.scheduler.acquire(self.id()).await;
        let (mut replayed, mut groups) = (Replayed::default(), BTreeMap::new());
        for id in ids {
            self.host.check_ready()?;
            // A retry's journal begins with another run's, under other links and placeholders.
            let Some(recording) = Recording::load(self, id).await?.filter(|it| it.start.retries.is_empty()) else {
                continue;
            };
            let start = restate(&recording, &candidate, &env);
            let differences = player::play(self, &recording, candidate.clone(), start).await?;
            replayed.runs += 1;
            replayed.differing += usize::from(!differences.is_empty());
            for difference in differences {
                let (_, runs) =
                    groups.entry((difference.kind, difference.node.clone())).or_insert((difference, Vec::new()));
                if runs.last() != Some(&id) {
                    runs.push(id);
                }
            }
        }
        Ok(Replayed { groups: groups.into_values().collect(), ..replayed })
    }

    async fn candidate(&self, flow: &str, against: Candidate) -> Result<Arc<Flow>> {
        match against {
            Candidate::Tag(tag) => {
                let binding = self.catalogue.binding(flow, &tag).await?;
                Ok(self.catalogue.flow(&binding.flow, binding.version).await?)
            }
            Candidate::Project(files, components) => {
                let snapshot = crate::api::deployments::compile(self, files, components)
                    .await?
                    .flows
                    .into_iter()
                    .find(|it| it.name() == flow);
                let missing =
                    || Fault::new(Code::FLOW_NOT_FOUND, format!("none of these files holds the flow `{flow}`"));
                Flow::new(snapshot.ok_or_else(missing)?).map(Arc::new)
            }
        }
    }
}

/// Newest first.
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

/// The run's start as it would have been had its tag pointed at the candidate: overrides stay, and defaults change.
fn restate(recording: &Recording, candidate: &Flow, tenant_env: &[(String, String)]) -> Start {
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
