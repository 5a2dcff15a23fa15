//! A run's journal: its history, and the means of recovering it.
//!
//! Entries gather in memory. A run that has touched the open transaction is *enlisted* in it, and its entries
//! are written as one chunk just before the commit, so a data change and the record of it are durable
//! together. A run that begins and ends within one transaction costs a single row.

mod driving;
mod dry;
mod enlisted;
mod entry;
mod script;
mod state;
mod step;
pub(crate) mod stored;

use std::sync::Arc;

pub use driving::{Effect, Inbox, Loaded, Rest};
pub(crate) use enlisted::Journals;
pub use entry::{Audience, Call, Entry, NodeStatus, Returned, Start};
use parking_lot::Mutex;
use runnel_flow::Flow;
use runnel_types::Step;
pub use script::{Ask, Script};
use state::{Mode, State};
pub use step::StepJournal;
use tokio::sync::oneshot;

use crate::hooks::Writer;
use crate::pipes::Tap;
use crate::{Actor, Database, Error, Notice, Result, Tx};

/// The journal of a run that is in memory.
#[derive(Clone)]
pub struct Journal(Arc<Shared>);

struct Shared {
    database: Database,
    start: Arc<Start>,
    state: Mutex<State>,
    mode: Mode,
}

impl Journal {
    /// Begins the journal of a new run. Nothing is stored until the run touches the database or is saved.
    pub fn begin(database: &Database, start: Arc<Start>) -> Self {
        // Room for a short run, so that it never reallocates.
        let mut state = State { unwritten: Vec::with_capacity(2048), ..State::default() };
        state.append(&Entry::Start(start.clone()));
        Self::new(database, start, Mode::Live, state)
    }

    /// A journal for a dry run, whose nodes see their own changes but keep none and send nothing.
    /// A sub-flow passes the journal of its caller, so that they see each other's changes.
    pub fn dry(database: &Database, start: Arc<Start>, caller: Option<&Self>) -> Self {
        let changes = caller.and_then(|caller| caller.0.mode.dry_changes().cloned()).unwrap_or_default();
        Self::new(database, start, Mode::Dry(changes), State::default())
    }

    /// A journal for a replay. Operations are put to `script`. Requests are let through unrecorded, so the run's
    /// context must answer them.
    pub fn scripted(database: &Database, start: Arc<Start>, script: Arc<dyn Script>) -> Self {
        Self::new(database, start, Mode::Scripted { script, changes: Arc::default() }, State::default())
    }

    fn new(database: &Database, start: Arc<Start>, mode: Mode, state: State) -> Self {
        Self(Arc::new(Shared { database: database.clone(), start, state: Mutex::new(state), mode }))
    }

    /// What the run started with.
    pub fn start(&self) -> &Arc<Start> {
        &self.0.start
    }

    /// Has the entries from now on feed the flow's pipes.
    pub fn tap(&self, flow: &Arc<Flow>) {
        if !flow.snapshot().pipes().is_empty() {
            self.state().tap = Some(Tap::new(flow.clone(), self.start().id));
        }
    }

    /// Adds an entry that has no effect on other tables.
    pub fn append(&self, entry: &Entry) {
        self.state().append(entry);
    }

    /// The size of the entries that are only in memory.
    pub fn unwritten_bytes(&self) -> usize {
        self.state().unwritten.len()
    }

    /// The size of the entries that a load would replay on top of the last checkpoint.
    pub fn bytes_since_checkpoint(&self) -> usize {
        self.state().appended
    }

    /// Has host calls that finished before a crash answered with their recorded results.
    pub fn answer_from(&self, calls: impl IntoIterator<Item = Call>) {
        self.state().recorded.extend(calls.into_iter().map(|call| ((call.step.clone(), call.number), call)));
    }

    /// The way to the database for one call of a node.
    pub fn step(&self, step: Step) -> StepJournal {
        StepJournal::new(self.clone(), step)
    }

    /// Has the run and its entries stored soon, without waiting for it.
    pub fn save(&self) {
        let up_to_date = self.state().is_written();
        if !up_to_date {
            drop(self.apply(|_, _| Ok(())));
        }
    }

    /// Waits until the run, its entries and all that it has seen are durable.
    pub fn durable(&self) -> impl Future<Output = Result<()>> + Send + use<> {
        let (sender, answer) = oneshot::channel();
        let journal = self.clone();
        self.0.database.submit(move |writer| match journal.apply_on(writer, |_, _| Ok(())) {
            Ok(()) => writer.when_durable(move |durable| drop(sender.send(durable))),
            Err(error) => drop(sender.send(Err(error))),
        });
        async { answer.await.unwrap_or(Err(Error::Closed)) }
    }

    /// Queues `work` for this run at once, and answers as soon as it is applied, which is before it is durable.
    fn apply<T, W>(&self, work: W) -> impl Future<Output = Result<T>> + Send + use<T, W>
    where
        T: Send + 'static,
        W: FnOnce(&mut Tx, &Self) -> Result<T> + Send + 'static,
    {
        let (sender, answer) = oneshot::channel();
        let journal = self.clone();
        self.0.database.submit(move |writer| drop(sender.send(journal.apply_on(writer, work))));
        async { answer.await.unwrap_or(Err(Error::Closed)) }
    }

    /// Any failure but a refusal leaves memory and database at odds, so the run is given up and loaded again.
    fn apply_on<T>(&self, writer: &mut Writer, work: impl FnOnce(&mut Tx, &Self) -> Result<T>) -> Result<T> {
        if !self.state().phase.accepts_operations() {
            return Err(Error::Stale);
        }
        let result = writer.apply(|tx| {
            tx.journals.enlist(self);
            work(tx, self)
        });
        if let Err(error) = &result
            && !matches!(error, Error::Refused(_))
            && self.state().phase.fail()
        {
            tracing::error!(execution = %self.start().id, %error, "a run goes back to its last durable state");
            // The entries so far vouch for changes that are still in the transaction, so they stay enlisted.
            writer.hooks().notify(Notice::Lost(self.start().id));
        }
        result
    }

    fn state(&self) -> parking_lot::MutexGuard<'_, State> {
        self.0.state.lock()
    }

    fn actor(&self) -> Actor {
        Actor::Run { execution: self.start().id, session: self.start().session }
    }
}
