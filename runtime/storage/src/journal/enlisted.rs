//! The writer's view of the journals that are in memory.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use ulid::Ulid;

use super::state::{Enlistment, Phase};
use super::{Journal, Shared, stored};
use crate::executions::{self, Status};
use crate::{Error, Result, Tx, pipes};

#[derive(Default)]
pub(crate) struct Journals {
    /// Those that have touched the open transaction.
    enlisted: Vec<Journal>,
    /// Those whose runs have a row, and so can be reached from outside.
    live: HashMap<Ulid, Weak<Shared>>,
}

impl Journals {
    pub(super) fn enlist(&mut self, journal: &Journal) {
        if std::mem::replace(&mut journal.state().enlistment, Enlistment::Enlisted) == Enlistment::Idle {
            self.enlisted.push(journal.clone());
        }
    }

    pub(super) fn register(&mut self, journal: &Journal) {
        self.live.insert(journal.start().id, Arc::downgrade(&journal.0));
    }

    pub(super) fn forget(&mut self, execution: Ulid) -> Option<Journal> {
        self.live.remove(&execution)?.upgrade().map(Journal)
    }

    /// What a run that has touched the open transaction started with.
    pub(crate) fn start_of(&self, execution: Ulid) -> Option<Arc<super::Start>> {
        let enlisted = self.enlisted.iter().rfind(|journal| journal.start().id == execution);
        enlisted.map(|journal| journal.start().clone())
    }

    /// Notes that another table now holds a row of this run, which its end must clear.
    pub(crate) fn entangle(&mut self, execution: Ulid) {
        if let Some(shared) = self.live.get(&execution).and_then(Weak::upgrade) {
            shared.state.lock().persistence.mark_needs_cleanup();
        }
    }

    /// Writes what the run has in memory and refuses whatever its driver and nodes ask from now on.
    pub(crate) fn stop(tx: &mut Tx, execution: Ulid) -> Result<()> {
        let enlisted = || tx.journals.enlisted.iter().rfind(|journal| journal.start().id == execution).cloned();
        let unstored = enlisted();
        if let Some(journal) = tx.journals.forget(execution).or(unstored) {
            journal.write(tx)?;
            journal.close();
        }
        Ok(())
    }

    /// Writes the entries of every enlisted run.
    pub(crate) fn flush(tx: &mut Tx) -> Result<()> {
        let enlisted = std::mem::take(&mut tx.journals.enlisted);
        let result = enlisted.iter().try_for_each(|journal| journal.write(tx));
        tx.journals.enlisted = enlisted;
        result
    }

    pub(crate) fn after_commit(&mut self) {
        self.enlisted.drain(..).for_each(|journal| journal.state().enlistment = Enlistment::Idle);
    }

    /// Gives up the runs of a failed transaction, and names them.
    pub(crate) fn after_rollback(&mut self) -> Vec<Ulid> {
        let lost = std::mem::take(&mut self.enlisted);
        for journal in &lost {
            journal.close();
            journal.state().enlistment = Enlistment::Idle;
            self.live.remove(&journal.start().id);
        }
        lost.iter().map(|journal| journal.start().id).collect()
    }
}

impl Journal {
    /// Gives the run its row, if it has none, and writes its entries.
    ///
    /// The entries leave memory for good, so this is never done under a savepoint that may be rolled back, and
    /// a failure abandons the transaction.
    pub(super) fn write(&self, tx: &mut Tx) -> Result<()> {
        let mut state = self.state();
        if !state.phase.writes_entries() {
            return Ok(());
        }
        let new = state.persistence.mark_stored();
        let chunk = state.take_chunk().map(|entries| (state.next_chunk, entries));
        state.next_chunk += i64::from(chunk.is_some());
        let tapped = std::mem::take(&mut state.tapped);
        drop(state);

        let start = self.start();
        let write = |tx: &mut Tx| {
            if new {
                executions::insert(tx, start, Status::Running, Some(start.queued_at))?;
                tx.journals.register(self);
            }
            if let Some((number, entries)) = chunk {
                stored::insert_chunk(tx, start.id, number, entries)?;
            }
            pipes::deliver(tx, tapped)
        };
        write(tx).map_err(Error::abandoning)
    }

    pub(super) fn close(&self) {
        self.state().phase = Phase::Closed;
    }
}
