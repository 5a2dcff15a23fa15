//! Loads a stored run, and rebuilds the engine's state from its checkpoint and the journal since.
//!
//! Memory is reserved before anything large is read or unpacked, and the journal is read a page at a time. So a run
//! that is too large fails with `RUN_MEMORY_LIMIT` before it takes the memory, and a long journal needs little.

use std::collections::HashMap;
use std::sync::Arc;

use runnel_engine::{Command, Event, Run};
use runnel_storage::journal::{Entry, Load, Loaded, RecordedCall};
use runnel_storage::{Error, Journal};
use runnel_types::{MIB, Step, packed};
use serde_json::Value;
use ulid::Ulid;

use super::context::Context;
use super::metered::{INLINE_BYTES, MeteredRun};
use super::supervisor::{Halt, Supervise, Supervisor};
use super::translate;

/// How much a run may load before it has reserved anything. The run permits bound how many runs do so at once.
const UNRESERVED_BYTES: usize = 64 << 10;
/// How many compressed bytes of the journal are read at a time.
const PAGE_BYTES: usize = MIB;
/// How many times its own size a stored record usually takes while it is parsed: once as text, and twice as values.
const PARSING_FACTOR: usize = 3;

/// Loads a run, or gives `None` if it has no work to do.
pub(super) async fn load(
    id: Ulid,
    run: &mut MeteredRun,
    supervisor: &mut Supervisor<'_>,
) -> Result<Option<Loaded>, Halt> {
    let (database, mut max_bytes) = (supervisor.handle.tenant().database(), UNRESERVED_BYTES);
    loop {
        match Journal::load_within(database, id, max_bytes).await? {
            None => return Ok(None),
            Some(Load::Loaded(loaded)) => return Ok(Some(*loaded)),
            Some(Load::TooLarge(bytes)) => {
                reserve_for_parsing(run, bytes, supervisor).await?;
                max_bytes = bytes;
            }
        }
    }
}

/// Reserves room for reading a record that has `bytes` of text, until the run's next charge.
async fn reserve_for_parsing(run: &mut MeteredRun, bytes: usize, supervisor: &mut impl Supervise) -> Result<(), Halt> {
    if bytes > UNRESERVED_BYTES {
        run.charge(supervisor).await?;
        run.memory.reserve_headroom(bytes, bytes.saturating_mul(PARSING_FACTOR), supervisor).await?;
    }
    Ok(())
}

/// Restores the checkpoint, if there is one, and feeds the engine the later entries. If the engine had not started,
/// `run` is left as it was. The result is the command that ends the run, if the journal leads all the way to the run's
/// end, as the journal of a retry can.
pub(super) async fn recover(
    context: &Arc<Context>,
    loaded: &mut Loaded,
    run: &mut MeteredRun,
    supervisor: &mut impl Supervise,
) -> Result<Option<Command>, Halt> {
    let base_bytes = run.held_bytes;
    if let Some(checkpoint) = loaded.checkpoint.take() {
        let (bytes, flow, inputs) =
            (packed::unpacked_len(&checkpoint), context.flow.clone(), context.inputs(Value::Null));
        run.held_bytes += checkpoint.len();
        reserve_for_parsing(run, bytes, supervisor).await?;
        let restored =
            run.compute(parsing_cost(bytes), move || Run::restore(flow, inputs, &checkpoint), supervisor).await?;
        run.restore(restored.map_err(|error| Error::Corrupt(error.to_string()))?);
    }
    let mut replay = Replay { context, session: Value::Null, finish: None, unreturned: HashMap::new(), call_bytes: 0 };
    loop {
        let (page_bytes, sizes, mut chunks) = (loaded.size(), loaded.unpacked_sizes(), loaded.entries());
        for bytes in sizes {
            run.held_bytes = base_bytes + page_bytes + replay.call_bytes;
            reserve_for_parsing(run, bytes, supervisor).await?;
            let entries;
            (entries, chunks) = run.compute(parsing_cost(bytes), move || (chunks.next(), chunks), supervisor).await?;
            // A chunk that is larger than the run's state must not fail a run that could write it.
            run.held_bytes += bytes.min(run.memory.scope().account().scope_limit() / 4);
            for entry in entries.transpose()?.into_iter().flatten() {
                replay.apply(entry, run, supervisor).await?;
            }
        }
        run.held_bytes = base_bytes + replay.call_bytes;
        let Some(bytes) = loaded.next_page_bytes(PAGE_BYTES) else { break };
        run.make_room(bytes, supervisor).await?;
        loaded.read_page(PAGE_BYTES).await?;
    }
    loaded.journal.restore_calls(replay.unreturned.into_values().flatten());
    // A run that was canceled as it completed is undoing its nodes.
    Ok(replay.finish.filter(|_| run.is_finished()))
}

/// Parsing is slower than copying, so it moves to the thread pool at a quarter of [`INLINE_BYTES`].
fn parsing_cost(bytes: usize) -> usize {
    if bytes > INLINE_BYTES / 4 { usize::MAX } else { bytes }
}

/// What the entries that have been replayed so far have left behind, outside the engine.
struct Replay<'a> {
    context: &'a Arc<Context>,
    /// The value of `session` that the engine starts with.
    session: Value,
    finish: Option<Command>,
    /// The host calls of the steps that have not returned, and the size of their results.
    unreturned: HashMap<Step, Vec<RecordedCall>>,
    call_bytes: usize,
}

impl Replay<'_> {
    async fn apply(&mut self, entry: Entry, run: &mut MeteredRun, supervisor: &mut impl Supervise) -> Result<(), Halt> {
        let event = match (entry, run.has_started()) {
            (Entry::Began { at }, false) => {
                let inputs = self.context.inputs(self.session.take());
                run.start(Run::new(self.context.flow.clone(), inputs, at), supervisor).await?;
                None
            }
            (Entry::Session { value, .. }, false) => {
                self.session = value;
                return Ok(());
            }
            (Entry::Session { value, at }, true) => Some((Event::Session(value), at)),
            (Entry::Retried { repeated, at }, true) => Some((Event::Retried(repeated), at)),
            (Entry::Woken { step, cause, at }, true) => Some((Event::Woken { step, cause }, at)),
            (Entry::Returned(returned), true) => {
                let calls = self.unreturned.remove(&returned.step).unwrap_or_default();
                self.call_bytes -= calls.iter().map(|call| call.result.get().len()).sum::<usize>();
                Some((Event::Returned { step: returned.step, outcome: returned.outcome }, returned.at))
            }
            (Entry::Call(call), _) => {
                self.call_bytes += call.result.get().len();
                self.unreturned.entry(call.step.clone()).or_default().push(call);
                return Ok(());
            }
            (entry, true) if let Some(event) = translate::undo_event(&entry) => Some(event),
            _ => return Ok(()),
        };
        if let Some((event, at)) = event {
            run.handle(event, at, supervisor).await?;
        }
        let finish = run.take_commands().0.into_iter().find(|command| matches!(command, Command::Finish(_)));
        self.finish = finish.or(self.finish.take());
        Ok(())
    }
}
