//! Rebuilds the engine's state from a checkpoint and the journal since.

use std::collections::HashMap;
use std::sync::Arc;

use runnel_engine::{Command, Event, Run};
use runnel_storage::journal::{Entry, Loaded};
use runnel_storage::{Error, Result};
use serde_json::Value;

use super::context::Context;

pub(super) struct Recovered {
    pub(super) run: Run,
    /// It is present if the journal leads all the way to the run's end, as the journal of a retry can.
    pub(super) finish: Option<Command>,
}

/// Restores the checkpoint, if there is one, and feeds the engine the later entries. It gives `None` for a run whose
/// engine has not started.
pub(super) fn recover(context: &Arc<Context>, loaded: &mut Loaded) -> Result<Option<Recovered>> {
    let restore = |state: &[u8]| Run::restore(context.flow.clone(), context.inputs(Value::Null), state);
    let mut run =
        loaded.checkpoint.as_deref().map(restore).transpose().map_err(|error| Error::Corrupt(error.to_string()))?;
    let (mut session, mut commands, mut finish) = (Value::Null, Vec::new(), None);
    let mut unreturned = HashMap::<_, Vec<_>>::new();
    for chunk in loaded.entries() {
        for entry in chunk? {
            match (entry, &mut run) {
                (Entry::Session { value, .. }, None) => session = value,
                (Entry::Began { at }, None) => {
                    run = Some(Run::start(context.flow.clone(), context.inputs(session.take()), at, &mut commands));
                }
                (Entry::Session { value, at }, Some(run)) => run.handle(Event::Session(value), at, &mut commands),
                (Entry::Woken { step, cause, at }, Some(run)) => {
                    run.handle(Event::Woken { step, cause }, at, &mut commands)
                }
                (Entry::Returned(returned), Some(run)) => {
                    unreturned.remove(&returned.step);
                    run.handle(
                        Event::Returned { step: returned.step, outcome: returned.outcome },
                        returned.at,
                        &mut commands,
                    );
                }
                (Entry::Call(call), _) => unreturned.entry(call.step.clone()).or_default().push(call),
                _ => {}
            }
            finish = commands.drain(..).find(|command| matches!(command, Command::Finish(_))).or(finish);
        }
    }
    loaded.journal.answer_from(unreturned.into_values().flatten());
    Ok(run.map(|run| Recovered { run, finish }))
}
