//! Acting on runs from outside, and watching them.

use std::collections::VecDeque;
use std::sync::Arc;

use runnel_channels::internal;
use runnel_control::Principal;
use runnel_storage::executions::{self, Filter, Status, Summary};
use runnel_storage::journal::{Audience, Entry, NodeStatus, Start};
use runnel_storage::waits::approvals::{self, Approval};
use runnel_storage::waits::{self, Delivery};
use runnel_storage::{Error, Tx, tags};
use runnel_types::{Code, Decision, Fault, Timestamp};
use serde_json::Value;
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;
use ulid::Ulid;

use crate::{Result, Tenant};

/// Changes that a watcher looks up with one read.
const WATCH_BATCH: usize = 256;

impl Tenant {
    /// The resume link of a place in a run; see [`waits::place`].
    pub fn resume_url(&self, execution: Ulid, place: &str) -> String {
        format!("{}/resume/{}", self.host.config.public_url, self.link_key.token(self.id(), execution, place))
    }

    /// Answers a run's oldest wait, or that of `node`. An answer that comes early is kept.
    pub async fn resume(&self, execution: Ulid, node: Option<String>, input: Value) -> Result<(Summary, Delivery)> {
        let input = internal::resume(input, self.now());
        self.write(move |tx| {
            let delivery = waits::answer_run(tx, execution, node.as_deref(), input)?;
            Ok((executions::summary(tx, execution)?, delivery))
        })
        .await
    }

    /// Decides an approval in the name of an authenticated key.
    pub async fn decide(
        &self,
        approval: Ulid,
        approved: bool,
        comment: Option<String>,
        key: Principal,
    ) -> Result<Approval> {
        let decision = Decision { approved, by: key.name.clone(), comment, at: self.now() };
        self.write(move |tx| approvals::decide(tx, approval, decision, |role| key.has_role(role))).await
    }

    /// Starts a new run with the event of one that failed or was canceled.
    ///
    /// From the start, it runs what the old run's tag points at now. From the failed node, it runs the old
    /// version and takes over the outputs of the nodes that had ended.
    pub async fn retry(&self, execution: Ulid, from_failed: bool) -> Result<Summary> {
        let id = self.new_id(self.now());
        let (start, past) = self.read(move |tx| plan_retry(tx, execution, id, from_failed)).await?;
        let _place = self.admit(false).await?;
        self.write(move |tx| executions::create(tx, start, past).and_then(|()| executions::summary(tx, id))).await
    }

    /// Follows the runs that match `filter`, or the one run `only`, which is reported first as it stands.
    pub async fn watch(self: &Arc<Self>, filter: Filter, only: Option<Ulid>) -> Result<RunWatch> {
        let changes = self.statuses();
        // Going through the writer puts this after any change that was made before reporting began.
        let first = self.write(move |tx| only.map(|id| executions::summary(tx, id)).transpose()).await?;
        let only = first.as_ref().map(|run| (run.id, None));
        Ok(RunWatch { tenant: self.clone(), changes, filter, only, ready: first.into_iter().collect() })
    }
}

fn plan_retry(
    tx: &mut Tx,
    execution: Ulid,
    id: Ulid,
    from_failed: bool,
) -> runnel_storage::Result<(Start, Vec<Entry>)> {
    let run = executions::summary(tx, execution)?;
    if !matches!(run.status, Status::Failed | Status::Canceled) {
        let message =
            format!("run {} is {}; only a failed or canceled run can be retried", run.id, run.status.as_str());
        return Err(Fault::new(Code::CONFLICT, message).into());
    }
    let mut entries = executions::entries(tx, run.id)?.into_iter();
    let Some(Entry::Start(old)) = entries.next() else {
        return Err(Error::Corrupt(format!("the journal of run {} has no beginning", run.id)));
    };
    let now = tx.now();
    let fresh = match tags::resolve(tx, &old.flow, &old.tag) {
        Ok(binding) if from_failed && let Some(same) = binding.pinned(old.version) => {
            same.start(id, now, old.trigger.clone())
        }
        Ok(_) | Err(Error::Refused(_)) if from_failed => Start { id, queued_at: now, ..(*old).clone() },
        other => other?.start(id, now, old.trigger.clone()),
    };
    let start = Start {
        trigger_id: old.trigger_id,
        session: old.session,
        ancestors: Vec::new(),
        retries: old.ancestors.iter().chain(&old.retries).copied().chain([old.id]).collect(),
        // A webhook's caller is long gone, but a chat is still there.
        audience: if matches!(old.audience, Audience::Chat(_)) { old.audience } else { Audience::Nobody },
        ..fresh
    };
    Ok((start, if from_failed { before_failure(entries.collect(), now) } else { Vec::new() }))
}

/// The journal without the node that failed the run. Its events are dated now, so that time limits start afresh.
fn before_failure(mut entries: Vec<Entry>, now: Timestamp) -> Vec<Entry> {
    let failed =
        entries.iter().find_map(|entry| if let Entry::End { failed, .. } = entry { failed.clone() } else { None });
    entries.retain_mut(|entry| {
        match entry {
            Entry::End { .. } | Entry::Note { status: NodeStatus::Canceled | NodeStatus::Running, .. } => return false,
            Entry::Began { at } | Entry::Woken { at, .. } | Entry::Session { at, .. } => *at = now,
            Entry::Returned(returned) => returned.at = now,
            _ => {}
        }
        entry
            .step()
            .zip(failed.as_ref())
            .is_none_or(|(step, failed)| step.node != failed.node || step.path != failed.path)
    });
    entries
}

/// Runs as their statuses change. A run that changes faster than it is read is reported as it then stands.
pub struct RunWatch {
    tenant: Arc<Tenant>,
    changes: Receiver<Ulid>,
    filter: Filter,
    /// The one run that is followed, with the status last reported.
    only: Option<(Ulid, Option<Status>)>,
    ready: VecDeque<Summary>,
}

impl RunWatch {
    /// The next change; `None` once the one run that is followed has ended, or the server stops.
    pub async fn next(&mut self) -> Option<Result<Summary>> {
        loop {
            if self.only.is_some_and(|(_, reported)| reported.is_some_and(Status::is_final)) {
                return None;
            }
            let Some(run) = self.ready.pop_front() else {
                let ids = self.changed().await?;
                match self.tenant.read(move |tx| ids.into_iter().map(|id| executions::summary(tx, id)).collect()).await
                {
                    Ok(runs) => self.ready = runs,
                    Err(fault) => return Some(Err(fault)),
                }
                continue;
            };
            let repeated =
                self.only.as_mut().is_some_and(|(_, reported)| reported.replace(run.status) == Some(run.status));
            if !repeated && self.filter.matches(&run) {
                return Some(Ok(run));
            }
        }
    }

    async fn changed(&mut self) -> Option<Vec<Ulid>> {
        let only = self.only.map(|(id, _)| id);
        loop {
            let first = match self.tenant.closing.run_until_cancelled(self.changes.recv()).await? {
                Ok(id) => Some(id),
                // What was missed may have been the end of the one run that is followed.
                Err(RecvError::Lagged(_)) => only,
                Err(RecvError::Closed) => return None,
            };
            let mut ids: Vec<_> = first.into_iter().collect();
            while ids.len() < WATCH_BATCH && !self.changes.is_empty() {
                ids.extend(self.changes.try_recv().ok().or(only));
            }
            ids.retain(|id| only.is_none_or(|only| only == *id));
            ids.sort_unstable();
            ids.dedup();
            if !ids.is_empty() {
                return Some(ids);
            }
        }
    }
}
