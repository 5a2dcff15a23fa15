//! Gives the entries that a retry takes over to the engine, in order to prove that the retry's version leads to them.
//!
//! The engine ignores a result that it has not asked for. Without this check, a changed edge or condition would
//! silently drop a finished node's result, and the node might run a second time.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use runnel_engine::{Command, Event, Task, Wait, paced_step};
use runnel_storage::Result;
use runnel_storage::journal::{Entry, Returned, Start};
use runnel_types::{Cause, Step, Timestamp};
use serde_json::Value;

use super::Planner;
use crate::driver::note;
use crate::offline::{OfflineEngine, undo_event};

/// The state in which a retry begins.
#[derive(Default)]
pub(super) struct Verified {
    /// The entries that the engine has accepted, with its notes of the nodes that it settled itself.
    pub entries: Vec<Entry>,
    /// The open calls, each with its task, and the open waits.
    pub open: HashMap<Step, Option<Task>>,
    /// The open waits for a turn under a `rate`, each with the time at which it began.
    paced: BTreeMap<Step, Timestamp>,
}

impl Verified {
    /// Ends a wait for a turn under a `rate` that the earlier run did not have, or did not get to, if it is open.
    async fn give_turn(&mut self, engine: &mut OfflineEngine, step: Step) -> Result<()> {
        if let Some(at) = self.paced.remove(&step).filter(|_| self.open.remove(&step).is_some()) {
            self.entries.push(Entry::Woken { step: step.clone(), cause: Cause::Timer, at });
            let commands = engine.handle(Event::Woken { step, cause: Cause::Timer }, at).await?;
            self.apply(commands, at);
        }
        Ok(())
    }

    fn apply(&mut self, commands: Vec<Command>, at: Timestamp) {
        for command in commands {
            match command {
                Command::Run(task) => drop(self.open.insert(task.step.clone(), Some(task))),
                Command::Arm { step, wait } => {
                    self.paced.extend(matches!(wait, Wait::Rate(_)).then(|| (step.clone(), at)));
                    self.open.insert(step, None);
                }
                Command::Cancel(step) | Command::Disarm(step) => drop(self.open.remove(&step)),
                Command::RecordSettled { step, settled } => self.entries.push(note(step, settled, at)),
                Command::Finish(_) => self.open.clear(),
            }
        }
    }
}

impl Planner<'_> {
    /// Fails if a node has a result among `entries` that the run `start` would not ask for at that point.
    pub(super) async fn verify(&self, entries: Vec<Entry>, start: &Start) -> Result<Verified> {
        let (mut verified, mut session) = (Verified::default(), Value::Null);
        let mut entries = entries.into_iter();
        let mut engine = loop {
            let Some(entry) = entries.next() else { return Ok(Verified::default()) };
            verified.entries.push(entry.clone());
            match entry {
                Entry::Session { value, .. } => session = value,
                Entry::Began { at } => {
                    let start = Arc::new(start.clone());
                    let (engine, commands) = OfflineEngine::start(self.tenant, &start, self.scope, session, at).await?;
                    verified.apply(commands, at);
                    break engine;
                }
                _ => {}
            }
        };
        for entry in entries {
            if let Entry::Returned(returned) = &entry {
                verified.give_turn(&mut engine, paced_step(&returned.step)).await?;
            }
            let event = match &entry {
                Entry::Returned(Returned { step, outcome, at, .. }) => {
                    if verified.open.remove(step).flatten().is_none() {
                        let problem = "has already run, and would not be reached in the same way again";
                        return Err(self.misfit(start, &step.node, problem));
                    }
                    Some((Event::Returned { step: step.clone(), outcome: outcome.clone() }, *at))
                }
                Entry::Woken { step, cause, at } => {
                    // A wait can end just after it was canceled. If its node did go on, its next result is missed.
                    if !matches!(verified.open.get(step), Some(None)) {
                        continue;
                    }
                    verified.open.remove(step);
                    Some((Event::Woken { step: step.clone(), cause: cause.clone() }, *at))
                }
                Entry::Session { value, at } => Some((Event::Session(value.clone()), *at)),
                Entry::Retried { repeated, at } => Some((Event::Retried(repeated.clone()), *at)),
                other => undo_event(other),
            };
            verified.entries.push(entry);
            if let Some((event, at)) = event {
                let commands = engine.handle(event, at).await?;
                verified.apply(commands, at);
            }
        }
        // This shows the calls that are next. Each waits for a real turn once the engine is told of the retry.
        for step in Vec::from_iter(verified.paced.keys().cloned()) {
            verified.give_turn(&mut engine, step).await?;
        }
        Ok(verified)
    }
}
