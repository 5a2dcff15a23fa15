//! Starts a run for a schedule's tick.

use runnel_channels::trigger::{TimerOutcome, type_of};
use runnel_storage::journal::Start;
use runnel_storage::timers::{self, TimerKind};
use runnel_storage::{Error, Measurement, Result, Tx, executions, queues, refusals, tags, triggers};
use runnel_types::{Code, Timestamp};
use ulid::Ulid;

/// Handles the timer of a schedule trigger. The run and the next timer are stored together, so that a tick has exactly
/// one run. A tick has no sender who could repeat it, so only full storage refuses it; other limits delay its run.
/// `up_since` is when the server started, or `None` while the tenant is suspended, and then ticks are skipped.
pub(super) fn tick(tx: &mut Tx, trigger: Ulid, due: Timestamp, up_since: Option<Timestamp>) -> Result<()> {
    match start_run(tx, trigger, due, up_since) {
        // One broken schedule must not hold up the tenant's other timers.
        Err(Error::Refused(fault)) => {
            refusals::record_dropped(tx, trigger, &fault)?;
            // Archiving a version is a way to stop its schedules, so that is no failure to log.
            if fault.code != Code::DEPLOYMENT_ARCHIVED {
                tx.measure(Measurement::TriggerFailed { trigger, kind: "schedule", error: fault });
            }
            Ok(())
        }
        result => result,
    }
}

fn start_run(tx: &mut Tx, id: Ulid, due: Timestamp, up_since: Option<Timestamp>) -> Result<()> {
    let trigger = triggers::get(tx, id)?;
    let now = tx.now();
    let TimerOutcome { event, next } = type_of(&trigger.spec.kind).on_timer(due, up_since, now)?;
    if let Some(next) = next {
        timers::set(tx, TimerKind::Schedule, id, next)?;
    }
    let Some(event) = event else { return Ok(()) };
    if queues::skips_tick(tx, id)? {
        return Ok(());
    }
    let binding = tags::resolve(tx, &trigger.flow, &trigger.spec.tag)?;
    let start = Start { trigger_id: Some(id), ..binding.start(tx.new_id(), now, event) };
    tx.require_room()?;
    executions::create(tx, start, Vec::new())
}
