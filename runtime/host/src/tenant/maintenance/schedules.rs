//! Starts a run for a schedule's tick.

use std::sync::Arc;

use runnel_channels::schedule;
use runnel_flow::{Schedule, TriggerKind};
use runnel_storage::journal::Start;
use runnel_storage::timers::{self, TimerKind};
use runnel_storage::{Error, Measurement, Result, Tx, executions, tags, triggers};
use runnel_types::{Code, Timestamp};
use ulid::Ulid;

/// Handles the timer of a schedule trigger. The run and the next timer are stored together, so that a tick has exactly
/// one run. A tick has no sender who could repeat it, so the tenant's limits may delay its run but never refuse it.
/// `up_since` is when the server started, or `None` while the tenant is suspended, and then ticks are skipped.
pub(super) fn tick(tx: &mut Tx, trigger: Ulid, due: Timestamp, up_since: Option<Timestamp>) -> Result<()> {
    match start_run(tx, trigger, due, up_since) {
        // One broken schedule must not hold up the tenant's other timers.
        Err(Error::Refused(fault)) => {
            tx.measure(Measurement::TriggerFailed { trigger, kind: "schedule", error: fault });
            Ok(())
        }
        result => result,
    }
}

fn start_run(tx: &mut Tx, id: Ulid, due: Timestamp, up_since: Option<Timestamp>) -> Result<()> {
    let trigger = triggers::get(tx, id)?;
    let TriggerKind::Schedule(spec) = &trigger.spec.kind else { return Ok(()) };
    let times =
        Schedule::new(spec).map_err(|error| runnel_types::Fault::new(Code::INVALID_SCHEDULE, error.to_string()))?;
    let now = tx.now();
    let step = match up_since {
        Some(up_since) => schedule::step(&times, spec.missed, due, up_since, now),
        None => schedule::Step { run: None, next: times.next_after(now) },
    };
    if let Some(next) = step.next {
        timers::set(tx, TimerKind::Schedule, id, next)?;
    }
    let Some(tick) = step.run else { return Ok(()) };
    let binding = tags::resolve(tx, &trigger.flow, &trigger.spec.tag)?;
    let start =
        Start { trigger_id: Some(id), ..binding.start(tx.new_id(), now, Arc::new(schedule::event(spec, tick))) };
    executions::create(tx, start, Vec::new())
}
