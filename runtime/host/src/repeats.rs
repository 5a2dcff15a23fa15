//! Lets a failed run go on when its sender repeats the event, as edition 2 of the flow file asks.

use std::sync::Arc;

use runnel_flow::Edition;
use runnel_storage::executions::retries::{self, Retry};
use runnel_storage::executions::{self, Status, Summary, UndoStatus};
use runnel_storage::journal::{Entry, ReplyTarget};
use runnel_storage::requests::{self, Accepted};
use runnel_storage::{Error, Tx};
use runnel_types::replies::{Reply, Response};
use runnel_types::{Code, Fault};
use ulid::Ulid;

use crate::retry::{self, RetryMode};
use crate::tenant::ReplyWaiter;
use crate::{Result, Tenant};

/// How often a repeat looks again after another request has retried its run first.
const MAX_ROUNDS: usize = 3;

/// Decides what a repeated event gets. `first` is what the database holds for it, and `refusal` is the reason why the
/// tenant cannot start a run now, if there is one.
///
/// If the event's run has failed, it is retried from the failed node, or from its start if it was undone. Of several
/// repeats that arrive together, one starts the retry, and all get its answer. If somebody has retried the run by hand,
/// the event gets that result.
pub(crate) async fn go_on(
    tenant: &Arc<Tenant>,
    first: (ReplyWaiter, Accepted),
    is_sync: bool,
    refusal: Option<Fault>,
) -> Result<(ReplyWaiter, Accepted)> {
    let (mut waiter, mut accepted) = first;
    for _ in 0..MAX_ROUNDS {
        let (Some(stored), request, run) = (accepted.response.clone(), accepted.request, accepted.run_id) else {
            break;
        };
        let last = match tenant.database().read(move |tx| retries::last(tx, run)).await {
            // The run's history has been deleted.
            Err(Error::Refused(_)) => break,
            last => last?,
        };
        if (last.id == run && !has_failed(&last)) || !goes_on(tenant, &last).await? {
            break;
        }
        let mut retry = None;
        if has_failed(&last) {
            refusal.clone().map_or(Ok(()), Err)?;
            // A run that was undone completely has left nothing to go on from. One that was undone in part is refused.
            let mode = RetryMode::new(last.undo != Some(UndoStatus::Completed), false);
            retry = match retry::plan(tenant, last.id, mode, true, &tenant.memory.scope()).await {
                Ok(retry) => Some(retry),
                Err(Error::Refused(fault)) if fault.code == Code::ALREADY_RETRIED => None,
                Err(Error::Refused(fault)) if fault.code != Code::LIMIT_EXCEEDED => {
                    tracing::warn!(tenant = tenant.name(), execution = %last.id, %fault, "a repeat is not retried");
                    break;
                }
                Err(error) => return Err(error.into()),
            };
        }
        let (limits, waiters) = (&tenant.record().limits, tenant.runs.waiters.clone());
        let place = if retry.is_some() { Some(tenant.admission.admit(limits, false).await?) } else { None };
        let response = stored.clone();
        let written = tenant.write(move |tx| {
            let is_created = retry.map_or(Ok(false), |retry| create(tx, retry, request, is_sync, &response))?;
            // The caller is registered on the writer's thread, so that the answer cannot be committed before it.
            Ok((waiters.register(request), Accepted { adds_run: is_created, ..requests::outcome(tx, request, false)? }))
        });
        let written = written.await;
        if place.is_some() && !written.as_ref().is_ok_and(|(_, accepted)| accepted.adds_run) {
            tenant.admission.refund();
        }
        (waiter, accepted) = written?;
        if accepted.run_id != run {
            break;
        }
        if !has_failed(&last) {
            accepted.response = Some(result_by_hand(tenant, &last, is_sync, stored).await?);
            accepted.run_id = last.id;
            break;
        }
    }
    Ok((waiter, accepted))
}

/// A run that exceeds its time limit ends as canceled, but nobody asked for that.
fn has_failed(run: &Summary) -> bool {
    run.status == Status::Failed || run.error.as_ref().is_some_and(|error| error.code == Code::EXECUTION_TIMEOUT)
}

async fn goes_on(tenant: &Tenant, run: &Summary) -> Result<bool> {
    Ok(tenant.catalogue.flow(&run.flow.as_str().into(), run.version).await?.snapshot().edition() >= Edition::Two)
}

/// Stores a retry and gives it the event `request`. It tells whether it did, which it does not if another came first.
fn create(
    tx: &mut Tx,
    mut retry: Retry,
    request: Ulid,
    is_sync: bool,
    stored: &Response,
) -> runnel_storage::Result<bool> {
    let (id, is_answered) = (retry.start.id, is_flows_answer(stored, &retry.past));
    if is_sync {
        retry.start.reply_target = ReplyTarget::Recorded;
    }
    match retries::create(tx, retry, true) {
        Err(Error::Refused(fault)) if fault.code == Code::ALREADY_RETRIED => Ok(false),
        created => created.and_then(|()| requests::reassign(tx, request, id, is_sync, is_answered)).map(|()| true),
    }
}

/// Whether a stored response came from a finished node, and so stands, as opposed to telling of a failure or a wait.
fn is_flows_answer(stored: &Response, entries: &[Entry]) -> bool {
    (stored.status != 202 && stored.status < 400) || responses(entries).any(|response| response == stored)
}

fn responses(entries: &[Entry]) -> impl Iterator<Item = &Response> {
    let results = entries.iter().filter_map(|entry| if let Entry::Returned(it) = entry { Some(it) } else { None });
    let replies = results.flat_map(|returned| &returned.replies);
    replies.filter_map(|reply| if let Reply::Response(response) = reply { Some(response) } else { None })
}

/// The response for an event whose run somebody has retried by hand, so that no caller waited for the retry.
async fn result_by_hand(tenant: &Tenant, retry: &Summary, is_sync: bool, stored: Response) -> Result<Response> {
    let (id, mut memory, error) = (retry.id, tenant.memory.reservation(), retry.error.clone());
    if !is_sync || !retry.status.is_final() {
        return Ok(if is_sync && is_flows_answer(&stored, &[]) { stored } else { Response::accepted(id) });
    }
    let read = move |tx: &mut Tx| {
        let entries = executions::entries(tx, id, &mut memory)?;
        if is_flows_answer(&stored, &entries) {
            return Ok(stored);
        }
        Ok(responses(&entries).next().cloned().unwrap_or_else(|| Response::ended(error.as_ref())))
    };
    tenant.read(read).await
}
