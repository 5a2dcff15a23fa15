//! Host calls that happen exactly once.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use runnel_types::{Code, Fault, Step, json};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};

use super::state::Mode;
use super::{Ask, Call, Entry, Journal, dry};
use crate::error::refuse;
use crate::reactions::{Petition, Questions, Turn};
use crate::{Error, Operation, Result, Tx};

/// The way to the database and the outside world for one call of a node.
///
/// [`Error::Refused`] is for the guest to handle. Any other error must end the call.
#[derive(Clone)]
pub struct StepJournal(Arc<Shared>);

struct Shared {
    journal: Journal,
    step: Step,
    calls: AtomicU32,
}

/// What the writer did with an operation.
enum Applied<O: Operation> {
    Done(O::Output),
    /// It would hold up the tenant's other runs.
    Declined(O),
    /// It needs the consent of webhooks.
    Ask(Box<Questions<O>>),
}

impl StepJournal {
    pub(super) fn new(journal: Journal, step: Step) -> Self {
        Self(Arc::new(Shared { journal, step, calls: AtomicU32::new(0) }))
    }

    /// Performs an operation, unless the journal has its result.
    ///
    /// Reads are recorded too: a node that is run again must see what it saw, or it might take another path.
    pub fn call<O: Operation>(&self, operation: O) -> impl Future<Output = Result<O::Output>> + Send + use<O> {
        let (this, number) = (self.clone(), self.next_number());
        async move {
            let journal = &this.0.journal;
            if let Some(result) = this.recorded(number, O::NAME) {
                return result;
            }
            if let Mode::Scripted { script, .. } = &journal.0.mode
                && let Some(result) = script.answer(Ask::of(&operation))?
            {
                return decode(O::NAME, &result);
            }
            if let Some(changes) = journal.0.mode.dry_changes() {
                return dry::perform(&journal.0.database, changes.clone(), operation, journal.actor()).await;
            }
            let recorder = this.clone();
            let applied = journal.apply(move |tx, journal| {
                // A mistake in the operation shows again when it is applied.
                if O::SCANS && matches!(operation.is_quick(tx), Ok(false)) {
                    return Ok(Applied::Declined(operation));
                }
                if O::WRITES {
                    return recorder.write(tx, number, Petition::new(operation)).map(|turn| match turn {
                        Turn::Done(output) => Applied::Done(output),
                        Turn::Ask(questions) => Applied::Ask(questions),
                    });
                }
                recorder.conclude::<O>(number, operation.apply(tx, &journal.actor())).map(Applied::Done)
            });
            match applied.await? {
                Applied::Done(output) => Ok(output),
                Applied::Declined(operation) => Box::pin(this.read_aside(number, operation)).await,
                Applied::Ask(questions) => Box::pin(this.ask_and_write(number, *questions)).await,
            }
        }
    }

    fn write<O: Operation>(&self, tx: &mut Tx, number: u32, petition: Petition<O>) -> Result<Turn<O>> {
        let result = match tx.atomically(|tx| petition.apply(tx, &self.0.journal.actor())) {
            Ok(Turn::Done(output)) => Ok(output),
            Ok(unfinished) => return Ok(unfinished),
            Err(error) => Err(error),
        };
        self.conclude::<O>(number, result).map(Turn::Done)
    }

    /// Only the write's result is journaled, so after a crash the webhooks are asked again.
    async fn ask_and_write<O: Operation>(&self, number: u32, mut questions: Questions<O>) -> Result<O::Output> {
        let journal = &self.0.journal;
        loop {
            journal.durable().await?;
            let (this, petition) = (self.clone(), questions.ask(journal.0.database.asker()).await);
            questions = match journal.apply(move |tx, _| this.write(tx, number, petition)).await? {
                Turn::Done(output) => return Ok(output),
                Turn::Ask(questions) => *questions,
            };
        }
    }

    /// Does a slow read on a reader, which sees the run's own changes once they are durable.
    async fn read_aside<O: Operation>(&self, number: u32, operation: O) -> Result<O::Output> {
        let journal = &self.0.journal;
        journal.durable().await?;
        let result = journal.0.database.perform(operation, journal.actor()).await;
        self.conclude::<O>(number, result)
    }

    fn conclude<O: Operation>(&self, number: u32, result: Result<O::Output>) -> Result<O::Output> {
        // An error that would only recur fails the node, rather than having the run start over for ever.
        let result = result.map_err(|error| if error.is_transient() { error } else { Error::Refused(error.into()) });
        self.record(number, O::NAME, &result)?;
        result
    }

    /// Does something outside the process, unless the journal has its result.
    ///
    /// `send` starts only when all that the run has seen is durable. It is given a key that is the same
    /// whenever this call is repeated, after a crash or in a later attempt, so that the receiver can tell.
    pub fn effect<T, S, F>(&self, name: &'static str, send: S) -> impl Future<Output = Result<T>> + Send + use<T, S, F>
    where
        T: Serialize + DeserializeOwned + Send,
        S: FnOnce(String) -> F + Send,
        F: Future<Output = Result<T, Fault>> + Send,
    {
        let (this, number) = (self.clone(), self.next_number());
        async move {
            let journal = &this.0.journal;
            if let Some(result) = this.recorded(number, name) {
                return result;
            }
            match journal.0.mode {
                Mode::Live => {}
                // A replay compares requests. A key would make equal requests differ by the name of their node.
                Mode::Scripted { .. } => return send(String::new()).await.map_err(Error::Refused),
                Mode::Dry(_) => {
                    let message = "a dry run sends nothing; call the trigger itself to make this request";
                    return refuse(Code::DRY_RUN, message);
                }
            }
            journal.durable().await?;
            let result = send(this.idempotency_key(number)).await.map_err(Error::Refused);
            this.record(number, name, &result)?;
            journal.durable().await?;
            result
        }
    }

    /// Numbers are handed out when a call is made, not when it is first polled, so they never depend on timing.
    fn next_number(&self) -> u32 {
        self.0.calls.fetch_add(1, Ordering::Relaxed)
    }

    fn recorded<T: DeserializeOwned>(&self, number: u32, name: &str) -> Option<Result<T>> {
        let mut state = self.0.journal.state();
        if state.recorded.is_empty() {
            return None;
        }
        let call = state.recorded.remove(&(self.0.step.clone(), number))?;
        drop(state);
        if call.name != name {
            let message = format!(
                "run again after a restart, the node called `{name}` where it had called `{}`; \
                 make its calls depend only on its input and on earlier answers",
                call.name
            );
            return Some(refuse(Code::NONDETERMINISTIC, message));
        }
        Some(decode(name, &call.result))
    }

    fn record<T: Serialize>(&self, number: u32, name: &'static str, result: &Result<T>) -> Result<()> {
        let result = match result {
            Ok(output) => Ok(output),
            Err(Error::Refused(fault)) => Err(fault),
            Err(_) => return Ok(()),
        };
        // The change has been applied by now, so failing to record it must undo the whole transaction.
        let result = serde_json::value::to_raw_value(&result).map_err(|error| Error::from(error).abandoning())?;
        self.0.journal.append(&Entry::Call(Call { step: self.0.step.clone(), number, name: name.into(), result }));
        Ok(())
    }

    fn idempotency_key(&self, number: u32) -> String {
        let Step { node, path, turn, attempt: _ } = &self.0.step;
        let call = format!("{}/{node}/{path:?}/{turn}/{number}", self.0.journal.start().id);
        hex::encode(&Sha256::digest(call)[..16])
    }
}

fn decode<T: DeserializeOwned>(name: &str, result: &RawValue) -> Result<T> {
    match json::from_stored::<Result<T, Fault>>(result.get().as_bytes()) {
        Ok(result) => result.map_err(Error::Refused),
        Err(error) => refuse(Code::DATA_CORRUPT, format!("the recorded result of `{name}` cannot be read: {error}")),
    }
}
