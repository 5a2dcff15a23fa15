//! The HTTP callers that wait for the answer of a run.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use runnel_types::replies::Response;
use runnel_types::{Code, Fault};
use tokio::sync::oneshot;
use ulid::Ulid;

use crate::Result;

/// What the caller of a webhook is told.
#[derive(Clone, Debug)]
pub struct Answer {
    /// The run that has the caller's event. It is `None` for a sender's handshake, which starts no run.
    pub execution: Option<Ulid>,
    /// The HTTP response.
    pub response: Response,
}

/// The waiting callers, by the id of their event. Several have the same id if an event is repeated before its answer.
///
/// Intake registers a caller before its run can answer. The notice of the commit that holds the answer then releases
/// the caller, so no answer leaves before it is durable.
#[derive(Default)]
pub(crate) struct ReplyWaiters {
    waiting: Mutex<HashMap<Ulid, Vec<oneshot::Sender<Result<Answer>>>>>,
    is_closed: AtomicBool,
}

/// One caller's registration with the [`ReplyWaiters`]. Dropping it removes the registration.
pub(crate) struct ReplyWaiter {
    waiters: Arc<ReplyWaiters>,
    request: Ulid,
    receiver: oneshot::Receiver<Result<Answer>>,
    answered: bool,
}

impl ReplyWaiters {
    pub(crate) fn register(self: &Arc<Self>, request: Ulid) -> ReplyWaiter {
        let (sender, receiver) = oneshot::channel();
        self.waiting.lock().entry(request).or_default().push(sender);
        if self.is_closed.load(Ordering::SeqCst) {
            self.close();
        }
        ReplyWaiter { waiters: self.clone(), request, receiver, answered: false }
    }

    /// The id of any one event whose caller is waiting.
    pub(crate) fn any(&self) -> Option<Ulid> {
        self.waiting.lock().keys().next().copied()
    }

    /// Tells all callers, present and future, that no answer will come.
    pub(super) fn close(&self) {
        self.is_closed.store(true, Ordering::SeqCst);
        // They are told in the order of their events, because a simulation must repeat exactly.
        drop(BTreeMap::from_iter(self.waiting.lock().drain()));
    }

    /// Gives the answer to every caller that waits for this event.
    pub(crate) fn answer(&self, request: Ulid, answer: Result<Answer>) {
        let senders = self.waiting.lock().remove(&request).unwrap_or_default();
        for (answer, sender) in std::iter::repeat_n(answer, senders.len()).zip(senders) {
            let _ = sender.send(answer);
        }
    }
}

impl ReplyWaiter {
    pub(crate) async fn wait(mut self) -> Result<Answer> {
        let answer = (&mut self.receiver).await;
        self.answered = true;
        answer.unwrap_or_else(|_| Err(outcome_unknown()))
    }
}

impl Drop for ReplyWaiter {
    fn drop(&mut self) {
        if self.answered {
            return;
        }
        self.receiver.close();
        let mut waiting = self.waiters.waiting.lock();
        if let Some(senders) = waiting.get_mut(&self.request) {
            senders.retain(|sender| !sender.is_closed());
            if senders.is_empty() {
                waiting.remove(&self.request);
            }
        }
    }
}

pub(super) fn outcome_unknown() -> Fault {
    let message = "the database failed or was closed during the run, which goes on only if it had been stored; \
                   a request with an Idempotency-Key can safely be sent again";
    Fault::new(Code::UNAVAILABLE, message)
}
