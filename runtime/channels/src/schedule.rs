//! Ticks of a schedule, and what becomes of those that were missed.

use runnel_flow::{Missed, Schedule, ScheduleSpec};
use runnel_types::{Code, Fault, Json, Timestamp};
use serde_json::Value;

use crate::trigger::{Sample, SampleContext, TimerOutcome, TriggerType};

/// A tick that is this late counts as missed even though the server was up, as after the machine has slept.
const MAX_LATENESS_MS: Timestamp = 60_000;

impl TriggerType for ScheduleSpec {
    /// The input replaces the schedule's payload.
    fn sample_event(&self, input: Option<Value>, context: &SampleContext) -> Result<Sample, Fault> {
        let payload = input.unwrap_or_else(|| self.payload.clone());
        Ok(Sample { event: crate::internal::event("schedule", payload.into(), context.now), session: None })
    }

    /// The ticks of a suspended tenant are skipped.
    fn on_timer(&self, due: Timestamp, up_since: Option<Timestamp>, now: Timestamp) -> Result<TimerOutcome, Fault> {
        let schedule = Schedule::new(self).map_err(|error| Fault::new(Code::INVALID_SCHEDULE, error.to_string()))?;
        let Step { run, next } = match up_since {
            Some(up_since) => step(&schedule, self.missed, due, up_since, now),
            None => Step { run: None, next: schedule.next_after(now) },
        };
        Ok(TimerOutcome { event: run.map(|tick| event(self, tick)), next })
    }
}

/// What to do about a schedule's timer that has come due.
#[derive(Debug, PartialEq, Eq)]
struct Step {
    /// The tick to start a run for.
    run: Option<Timestamp>,
    /// When the timer is due next. It is in the past while ticks are being made up for.
    next: Option<Timestamp>,
}

/// Decides on the tick `due`. Ticks from before `up_since` were missed.
fn step(schedule: &Schedule, missed: Missed, due: Timestamp, up_since: Timestamp, now: Timestamp) -> Step {
    let last_missed = up_since.max(now - MAX_LATENESS_MS) - 1;
    let (run, after) = match missed {
        Missed::Skip if due <= last_missed => (None, last_missed),
        Missed::Once if due <= last_missed => (schedule.latest_at_or_before(last_missed).max(Some(due)), last_missed),
        _ => (Some(due), due),
    };
    Step { run, next: schedule.next_after(after) }
}

/// The `trigger` of a tick. Its `timestamp` is the time that the tick was due, however late it runs.
pub fn event(spec: &ScheduleSpec, tick: Timestamp) -> Json {
    crate::internal::event("schedule", (&spec.payload).into(), tick)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Timestamp = 60_000;

    /// The ticks of an every-minute schedule that get a run, when its timer was left at minute 1.
    fn ticks_run(missed: Missed, up_since: Timestamp, now: Timestamp) -> Vec<Timestamp> {
        let (cron, timezone, overlap) = ("* * * * *".into(), "UTC".into(), runnel_flow::Overlap::Allow);
        let spec = ScheduleSpec { cron, timezone, payload: Value::Null, missed, overlap };
        let schedule = Schedule::new(&spec).unwrap();
        let (mut due, mut ticks) = (MINUTE, Vec::new());
        while due <= now {
            let Step { run, next } = step(&schedule, missed, due, up_since, now);
            ticks.extend(run.map(|tick| tick / MINUTE));
            due = next.unwrap();
        }
        ticks
    }

    #[test]
    fn ticks_missed_while_down_follow_the_policy() {
        let (up_since, now) = (4 * MINUTE + 30_000, 5 * MINUTE + 10);
        assert_eq!(ticks_run(Missed::Skip, up_since, now), [5]);
        assert_eq!(ticks_run(Missed::Once, up_since, now), [4, 5]);
        assert_eq!(ticks_run(Missed::All, up_since, now), [1, 2, 3, 4, 5]);
    }

    #[test]
    fn a_tick_that_is_merely_late_still_runs() {
        assert_eq!(ticks_run(Missed::Skip, 0, MINUTE + 20_000), [1]);
    }

    #[test]
    fn ticks_slept_through_count_as_missed() {
        assert_eq!(ticks_run(Missed::Skip, 0, 9 * MINUTE + 10), [9]);
    }
}
