//! Chooses the entries of a run's journal that its retry takes over.
//!
//! What had finished is kept, with its times, so that conditions give the same results again. The failed node loses
//! its failed attempts and its last call. A node that was waiting for a person asks again.

use std::collections::{HashMap, HashSet};

use runnel_engine::paced_step;
use runnel_flow::NodeChange;
use runnel_storage::journal::{Entry, NodeStatus, Returned};
use runnel_types::{Awaited, Cause, Code, Fault, Json, Outcome, Step, Suspension, Timestamp};

use super::requests;

/// The journal of an earlier run, while the entries that its retry must not have are being removed.
pub(super) struct Past {
    /// The events and the host calls.
    pub entries: Vec<Entry>,
    /// The node that failed the run. A run that was ended from outside has none.
    pub failed: Option<FailedNode>,
    /// The attempts that the failure of another node has stopped.
    pub stopped: HashSet<Step>,
}

/// What is known of the node that failed a run.
pub(super) struct FailedNode {
    /// Its last attempt.
    pub step: Step,
    /// The input of its last call, if it was called.
    pub input: Option<Json>,
    /// Whether a request of its failed attempts may have had an effect.
    pub may_have_effect: bool,
}

/// An attempt whose last entry is its suspension.
pub(super) struct Suspended {
    pub step: Step,
    pub on: Awaited,
    /// Whether the attempt has made a host call or has had the result of a sub-flow.
    pub has_worked: bool,
    position: usize,
}

pub(super) fn attempt_of(step: &Step) -> Step {
    Step { turn: 0, ..step.clone() }
}

pub(super) fn same_place(one: &Step, other: &Step) -> bool {
    one.node == other.node && one.path == other.path
}

fn is_paced(step: &Step) -> bool {
    *step == paced_step(step)
}

/// Removes the calls that failed after the run had failed or was canceled, and returns their attempts. The engine lets
/// the call of a node with `undo` go on, but for a retry such a node was merely stopped.
fn forget_late_failures(entries: &mut Vec<Entry>) -> HashSet<Step> {
    let failed = if let Some(Entry::End { failed, .. }) = entries.last() { failed.as_ref() } else { None };
    let is_failure = |entry: &Entry| entry.step().zip(failed).is_some_and(|(step, failed)| same_place(step, failed));
    let stop = entries.iter().position(|entry| matches!(entry, Entry::Stopped { .. }));
    let late = &entries[stop.or_else(|| entries.iter().rposition(is_failure)).map_or(entries.len(), |at| at + 1)..];
    let failed_call = |entry: &Entry| match entry {
        Entry::Returned(Returned { step, outcome: Outcome::Failed { .. }, .. }) => Some(step.clone()),
        _ => None,
    };
    let calls: HashSet<_> = late.iter().filter_map(failed_call).collect();
    entries
        .retain(|entry| matches!(entry, Entry::Woken { .. }) || entry.step().is_none_or(|step| !calls.contains(step)));
    calls.iter().map(attempt_of).collect()
}

impl Past {
    /// Takes a whole journal, and the error that ended its run.
    pub(super) fn new(mut entries: Vec<Entry>, error: Option<&Fault>) -> Self {
        let (mut failed, mut stopped) = (None, forget_late_failures(&mut entries));
        // The notes of steps are dropped too, because the engine makes them again for the retry's version.
        entries.retain(|entry| {
            match entry {
                Entry::End { failed: step, .. } => failed.clone_from(step),
                Entry::StepStatus { step, status: NodeStatus::Canceled, .. } => drop(stopped.insert(attempt_of(step))),
                Entry::Start(_) | Entry::StepStatus { .. } | Entry::Stopped { .. } => {}
                _ => return true,
            }
            false
        });
        let mut past = Self { entries, failed: None, stopped };
        past.failed = failed.map(|step| past.rewind(step, error));
        past.forget_failed_wakes();
        past
    }

    /// Removes the failed node's earlier attempts and the call that failed. The turns before that call stay, because
    /// they may have started sub-flows or received answers.
    fn rewind(&mut self, step: Step, error: Option<&Fault>) -> FailedNode {
        let own = || self.entries.iter().filter(|entry| entry.step().is_some_and(|it| same_place(it, &step)));
        let attempt = own().filter_map(Entry::step).map(|it| it.attempt).fold(step.attempt, u32::max);
        let last = own().rev().find_map(|entry| if let Entry::Returned(it) = entry { Some(it) } else { None });
        let failed_call = last.filter(|last| match last.outcome {
            Outcome::Failed { .. } => true,
            // A run can also fail for lack of memory just after a node has finished, and that result stands.
            Outcome::Done { .. } => error.is_some_and(|error| error.code == Code::UNKNOWN_PORT),
            Outcome::Suspended(_) => error.is_some_and(|error| error.code == Code::INVALID_SUSPENSION),
        });
        let (input, failed_call) = (last.map(|last| last.input.clone()), failed_call.map(|call| call.step.clone()));
        let mut may_have_effect = false;
        self.entries.retain(|entry| {
            let own = entry.step().filter(|it| same_place(it, &step));
            let is_dropped = own.is_some_and(|it| match is_paced(it) {
                // The first turn under a `rate` has set the value of `now()`, so it is the one that stays.
                true => it.attempt > 1,
                false => it.attempt < attempt || Some(it) == failed_call.as_ref(),
            });
            may_have_effect |= is_dropped && requests::may_have_effect(entry);
            !is_dropped
        });
        FailedNode { step: Step { attempt, turn: 0, ..step }, input, may_have_effect }
    }

    /// Removes the ends of waits that would only fail the retry too: the error of a sub-flow that its node has not
    /// handled yet, and the timeout of the failed node.
    fn forget_failed_wakes(&mut self) {
        let mut last_wakes = HashMap::new();
        for (position, entry) in self.entries.iter().enumerate() {
            match entry {
                Entry::Woken { step, .. } if is_paced(step) => {}
                Entry::Woken { step, cause, .. }
                    if matches!(cause, Cause::Flow(Err(_))) || (*cause == Cause::Timer && self.is_failed(step)) =>
                {
                    last_wakes.insert(attempt_of(step), position);
                }
                _ if last_wakes.is_empty() => {}
                entry => drop(entry.step().map(|step| last_wakes.remove(&attempt_of(step)))),
            }
        }
        let (dropped, mut positions) = (HashSet::<usize>::from_iter(last_wakes.into_values()), 0..);
        self.entries.retain(|_| positions.next().is_some_and(|position| !dropped.contains(&position)));
    }

    fn is_failed(&self, step: &Step) -> bool {
        self.failed.as_ref().is_some_and(|failed| same_place(&failed.step, step))
    }

    /// Returns the attempts that are suspended at the end of the entries, in the order of their suspensions.
    pub(super) fn suspended(&self) -> Vec<Suspended> {
        let (mut suspended, mut worked) = (HashMap::new(), HashSet::new());
        for (position, entry) in self.entries.iter().enumerate() {
            let Some(attempt) = entry.step().map(attempt_of) else { continue };
            if !matches!(entry, Entry::Undoable { .. }) {
                suspended.remove(&attempt);
            }
            match entry {
                Entry::Call(_) | Entry::Woken { cause: Cause::Flow(_), .. } => drop(worked.insert(attempt)),
                Entry::Returned(Returned { step, outcome: Outcome::Suspended(Suspension { on, .. }), .. }) => {
                    let has_worked = worked.contains(&attempt);
                    suspended.insert(attempt, Suspended { step: step.clone(), on: on.clone(), has_worked, position });
                }
                Entry::Returned(_) => drop(worked.remove(&attempt)),
                _ => {}
            }
        }
        let mut suspended = Vec::from_iter(suspended.into_values());
        suspended.sort_by_key(|it| it.position);
        suspended
    }

    /// Removes all entries of these attempts, so that their nodes are called anew.
    pub(super) fn restart(&mut self, attempts: &HashSet<Step>) {
        if !attempts.is_empty() {
            self.entries.retain(|entry| entry.step().is_none_or(|step| !attempts.contains(&attempt_of(step))));
        }
    }

    /// Gives every wait for an answer or a decision its whole time again. A sleep keeps its end, unless it has changed.
    pub(super) fn restart_waits(&mut self, changes: &HashMap<String, NodeChange>, now: Timestamp) {
        let mut restarted = HashSet::new();
        for Suspended { step, on, has_worked, position } in self.suspended() {
            match on {
                Awaited::Flow { .. } => {}
                Awaited::Timer if has_worked || !(self.is_failed(&step) || changes.contains_key(&*step.node)) => {}
                _ if !has_worked => drop(restarted.insert(attempt_of(&step))),
                _ => {
                    if let Entry::Returned(Returned { outcome: Outcome::Suspended(suspension), at, .. }) =
                        &mut self.entries[position]
                    {
                        suspension.until = suspension.until.map(|until| until.saturating_add(now - *at));
                    }
                }
            }
        }
        self.restart(&restarted);
    }

    /// Returns a step as the retry numbers it. The failed node is back at its first attempt, so that it has them all.
    pub(super) fn renumbered(&self, step: &Step) -> Step {
        Step { attempt: if self.is_failed(step) { 1 } else { step.attempt }, ..step.clone() }
    }

    /// Takes the entries out, with their steps [renumbered](Self::renumbered).
    pub(super) fn take_entries(&mut self) -> Vec<Entry> {
        let mut entries = std::mem::take(&mut self.entries);
        entries.iter_mut().filter_map(Entry::step_mut).for_each(|step| *step = self.renumbered(step));
        entries
    }
}
