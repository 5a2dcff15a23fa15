//! What a run's driver asks of the database, from its first entries to its end.

use runnel_db::params;
use runnel_types::chat::Outgoing;
use runnel_types::replies::Response;
use runnel_types::{Cause, Step};
use serde_json::Value;

use super::blobs;
use super::chunk::ChunkWriter;
use super::state::{Persistence, Phase, State};
use super::{Entry, Journal, ReplyTarget};
use crate::executions::{self, Ending};
use crate::pipes::{self, PipedRows};
use crate::requests::{self, Recipients};
use crate::waits::{self, NewWait};
use crate::{Error, Measurement, Result, Tx, chat, sessions};

/// A change to other tables that must be stored together with the journal entries that led to it.
#[derive(Debug)]
pub enum Effect {
    /// Begins a wait.
    BeginWait(NewWait),
    /// Cancels a wait.
    CancelWait(Step),
    /// Answers a caller of this run.
    Respond(Response),
    /// Sends a prompt to a caller of this run, or of a run that called this one as a sub-flow.
    Prompt(Response),
    /// Sends a message to the chat of the run's session.
    SendChat(Box<Outgoing>),
}

/// What has happened to a run from outside.
///
/// The driver must journal all of it before it asks for the inbox again, because that deletes these signals.
#[derive(Debug, Default)]
pub struct Inbox {
    /// The waits that have ended, each with its step and its cause.
    pub signals: Vec<(Step, Cause)>,
    /// The value of `session`, if the run has one.
    pub session: Option<Value>,
}

/// Where a run that has nothing to do spends its wait.
pub enum SuspendMode {
    /// The run stays in memory, because it expects to go on soon.
    InMemory,
    /// The run leaves memory and stores this checkpoint. Without one, it is later recovered from its last checkpoint
    /// and the entries since.
    Park(Option<Vec<u8>>),
}

impl Journal {
    /// Stores entries together with their effects.
    pub async fn append_with_effects(&self, entries: Vec<Entry>, effects: Vec<Effect>) -> Result<()> {
        self.apply(move |tx, journal| {
            if effects.iter().any(|effect| matches!(effect, Effect::BeginWait(_))) {
                journal.write(tx)?;
                journal.state().persistence.mark_needs_cleanup();
            }
            tx.atomically(|tx| effects.into_iter().try_for_each(|effect| journal.apply_effect(tx, effect)))?;
            entries.iter().for_each(|entry| journal.append(entry));
            Ok(())
        })
        .await
    }

    /// Returns what has happened to the run from outside, and marks the run as running.
    pub async fn take_inbox(&self) -> Result<Inbox> {
        self.apply(|tx, journal| journal.inbox(tx).and_then(|inbox| journal.mark_running(tx).map(|()| inbox))).await
    }

    /// Marks the run as waiting and returns `None`. If a wait has ended meanwhile, the run goes on instead, and its
    /// inbox is returned.
    pub async fn suspend(&self, mode: SuspendMode, active_ms: i64) -> Result<Option<Inbox>> {
        self.apply(move |tx, journal| {
            let start = journal.start();
            journal.write(tx)?;
            let inbox = journal.inbox(tx)?;
            if !inbox.signals.is_empty() {
                journal.mark_running(tx)?;
                return Ok(Some(inbox));
            }
            tx.atomically(|tx| {
                if let SuspendMode::Park(Some(state)) = &mode {
                    let next_chunk = journal.state().next_chunk;
                    let sql = "INSERT OR REPLACE INTO checkpoint VALUES (?, ?, ?)";
                    tx.execute(sql, params![start.id, next_chunk, state.as_slice()])?;
                    tx.measure(Measurement::Checkpoint(state.len()));
                }
                let sql = "UPDATE execution SET status = 'waiting', active_ms = ? WHERE id = ?";
                tx.execute(sql, params![active_ms, start.id])?;
                tx.status_changed(start.id);
                if start.reply_target != ReplyTarget::Nobody && waits::is_suspended(tx, start.id)? {
                    requests::answer(tx, start, Recipients::Everyone, Response::accepted(start.root()))?;
                }
                start.session.map_or(Ok(()), |session| sessions::advance(tx, session))
            })?;
            if let SuspendMode::Park(_) = mode {
                tx.journals.unregister(start.id);
                journal.close();
            }
            Ok(None)
        })
        .await
    }

    /// Ends the run. Its callers are answered by a notice once the end is durable, so the driver need not wait.
    pub fn finish(&self, entries: &[Entry], mut replies: Vec<Effect>, ending: Ending) {
        let mut last = State { tap: self.state().tap.take(), ..State::default() };
        entries.iter().for_each(|entry| last.append(entry));
        let (journal, response) = (self.clone(), self.take_last_response(&mut replies, &ending));
        let answered = response.is_some() || (self.start().reply_target == ReplyTarget::Caller && !replies.is_empty());
        let end = move |tx: &mut Tx, journal: &Self| {
            journal
                .end(tx, last.unwritten, last.piped_rows, replies, answered, &ending)
                .map_err(Error::into_not_durable)
        };
        self.0.database.submit(move |writer| drop(journal.answer_and_apply_on(writer, response, end)));
    }

    /// Stores the end of the run. Every run pays for this operation, so it uses no savepoint, and a failure rolls back
    /// the whole transaction.
    fn end(
        &self,
        tx: &mut Tx,
        last: ChunkWriter,
        last_tapped: PipedRows,
        replies: Vec<Effect>,
        answered: bool,
        ending: &Ending,
    ) -> Result<()> {
        let start = self.start();
        let mut state = self.state();
        state.unwritten.extend(last);
        let (tail, tail_blobs) = state.unwritten.take().map(|chunk| (chunk.entries, chunk.blobs)).unzip();
        let persistence = state.persistence;
        let mut piped_rows = std::mem::take(&mut state.piped_rows);
        piped_rows.extend(last_tapped);
        state.phase = Phase::Ended;
        drop(state);

        for reply in replies {
            self.apply_effect(tx, reply)?;
        }
        if persistence != Persistence::Unstored {
            tx.journals.unregister(start.id);
            blobs::insert(tx, start.id, tail_blobs.unwrap_or_default())?;
            executions::mark_ended(tx, start.id, ending, tail)?;
        } else {
            executions::insert_ended(tx, start, ending, tail)?;
            blobs::insert(tx, start.id, tail_blobs.unwrap_or_default())?;
        }
        pipes::write_rows(tx, piped_rows)?;
        tx.measure_end(start.clone(), ending);
        if start.ancestors.is_empty() && !answered {
            requests::answer(tx, start, Recipients::Everyone, Response::ended(ending.error()))?;
        }
        if persistence == Persistence::NeedsCleanup {
            executions::clean_up(tx, start.id, start.session, ending)?;
        }
        Ok(())
    }

    fn apply_effect(&self, tx: &mut Tx, effect: Effect) -> Result<()> {
        let start = self.start();
        match effect {
            Effect::BeginWait(arm) => waits::arm(tx, start, arm),
            Effect::CancelWait(step) => waits::disarm(tx, start.id, &step),
            Effect::Respond(response) => requests::answer(tx, start, Recipients::OwnNext, response),
            Effect::Prompt(response) => requests::answer(tx, start, Recipients::Next, response),
            Effect::SendChat(outgoing) => match (start.reply_target, start.session) {
                (ReplyTarget::Chat(channel), Some(session)) => {
                    chat::enqueue_reply(tx, channel, session, start.id, *outgoing)
                }
                _ => Ok(()),
            },
        }
    }

    pub(super) fn inbox(&self, tx: &mut Tx) -> Result<Inbox> {
        let start = self.start();
        let taken = self.state().last_signal;
        let (signals, last) = waits::signals(tx, start.id, taken)?;
        self.state().last_signal = last;
        Ok(Inbox { signals, session: start.session.map(|session| sessions::as_value(tx, session)).transpose()? })
    }

    pub(super) fn mark_running(&self, tx: &mut Tx) -> Result<()> {
        let (id, now) = (self.start().id, tx.now());
        let sql = "UPDATE execution SET status = 'running', started_at = coalesce(started_at, ?)
                   WHERE id = ? AND status != 'running'";
        if tx.execute(sql, params![now, id])? > 0 {
            tx.status_changed(id);
        }
        Ok(())
    }
}
