//! Follows runs as their statuses change.

use std::collections::VecDeque;

use runnel_storage::executions::{self, Filter, Status, Summary};
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;
use ulid::Ulid;

use crate::api::Access;
use crate::{Result, TenantHandle};

/// How many changed runs a watch looks up with one read.
const WATCH_BATCH: usize = 256;

/// Follows the runs that match `filter`. With `only`, it follows that one run, and first reports its present status.
pub async fn watch(access: &Access, filter: Filter, only: Option<Ulid>) -> Result<RunWatch> {
    let tenant = access.open_as_admin().await?;
    let changes = tenant.subscribers.statuses();
    // Reading through the writer makes this see every change that was made before the subscription began.
    let first = tenant.write(move |tx| only.map(|id| executions::summary(tx, id)).transpose()).await?;
    let only = first.as_ref().map(|run| (run.id, None));
    Ok(RunWatch { tenant, changes, filter, only, ready: first.into_iter().collect() })
}

/// A stream of changed runs. A run that changes faster than it is read is reported with its latest status.
pub struct RunWatch {
    tenant: TenantHandle,
    changes: Receiver<Ulid>,
    filter: Filter,
    /// The one run that is followed, with the status last reported.
    only: Option<(Ulid, Option<Status>)>,
    ready: VecDeque<Summary>,
}

impl RunWatch {
    /// Gives the next change, or `None` once the one run that is followed has ended, or the server stops.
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
            let first = match self.tenant.lifecycle.closing.run_until_cancelled(self.changes.recv()).await? {
                Ok(id) => Some(id),
                // A missed change may have been the end of the one run that is followed, so that run is read again.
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
