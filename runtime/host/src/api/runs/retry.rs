//! Starts a run again, from its start or from the node that failed.

use runnel_storage::executions::{self, Status, Summary};
use runnel_storage::journal::{Entry, NodeStatus, ReplyTarget, Start};
use runnel_storage::{Error, Tx, tags};
use runnel_types::memory::MemoryReservation;
use runnel_types::{Code, Fault, Timestamp};
use ulid::Ulid;

use crate::Result;
use crate::api::Access;

/// Starts a new run with the event of one that failed or was canceled.
///
/// A retry from the start runs the version that the old run's tag points at now. A retry from the failed node runs the
/// old version, and takes over the outputs of the nodes that had ended.
pub async fn retry(access: &Access, execution: Ulid, from_failed: bool) -> Result<Summary> {
    let tenant = access.open_as_admin().await?;
    let id = tenant.runs.new_id(tenant.now());
    let mut memory = tenant.memory.reservation();
    let plan = move |tx: &mut Tx| Ok((plan_retry(tx, execution, id, from_failed, &mut memory)?, memory));
    let ((start, past), _memory) = tenant.read(plan).await?;
    let _reservation = tenant.admission.admit(&tenant.record().limits, false).await?;
    let stored = tenant.write(move |tx| executions::create(tx, start, past).and_then(|()| executions::summary(tx, id)));
    stored.await.inspect_err(|_| tenant.admission.refund())
}

/// Gives the start of the new run `id`, and the journal entries that it takes over from the run `execution`.
fn plan_retry(
    tx: &mut Tx,
    execution: Ulid,
    id: Ulid,
    from_failed: bool,
    memory: &mut MemoryReservation,
) -> runnel_storage::Result<(Start, Vec<Entry>)> {
    let run = executions::summary(tx, execution)?;
    if !matches!(run.status, Status::Failed | Status::Canceled) {
        let message =
            format!("run {} is {}; only a failed or canceled run can be retried", run.id, run.status.as_str());
        return Err(Fault::new(Code::CONFLICT, message).into());
    }
    let mut entries = executions::entries(tx, run.id, memory)?.into_iter();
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
    runnel_storage::deployments::require_active(tx, &fresh.flow, fresh.version)?;
    let start = Start {
        secret_tags: old.secret_tags.clone(),
        follows_failure: old.follows_failure,
        trigger_id: old.trigger_id,
        session: old.session,
        ancestors: Vec::new(),
        retries: old.ancestors.iter().chain(&old.retries).copied().chain([old.id]).collect(),
        // A webhook's caller is long gone, but a chat is still there.
        reply_target: if matches!(old.reply_target, ReplyTarget::Chat(_)) {
            old.reply_target
        } else {
            ReplyTarget::Nobody
        },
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
            Entry::End { .. } | Entry::StepStatus { status: NodeStatus::Canceled | NodeStatus::Running, .. } => {
                return false;
            }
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
