//! The connections that wait for a run's answer.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use runnel_types::replies::Response;
use runnel_types::{Code, Fault};
use tokio::sync::oneshot;
use ulid::Ulid;

use crate::Result;

/// What a webhook's caller is told.
#[derive(Clone, Debug)]
pub struct Answer {
    /// The run that has the caller's event. A sender's test of the URL starts none.
    pub execution: Option<Ulid>,
    /// The response.
    pub response: Response,
}

/// Callers by the id of their event. Several share one when an event is repeated before it is answered.
#[derive(Default)]
pub(crate) struct Callers {
    waiting: Mutex<HashMap<Ulid, Vec<oneshot::Sender<Result<Answer>>>>>,
    is_closed: AtomicBool,
}

/// One caller's place among the [`Callers`], given up when dropped.
pub(crate) struct Caller {
    callers: Arc<Callers>,
    request: Ulid,
    receiver: oneshot::Receiver<Result<Answer>>,
    answered: bool,
}

impl Callers {
    pub(crate) fn expect(self: &Arc<Self>, request: Ulid) -> Caller {
        let (sender, receiver) = oneshot::channel();
        self.waiting.lock().entry(request).or_default().push(sender);
        if self.is_closed.load(Ordering::SeqCst) {
            self.dismiss();
        }
        Caller { callers: self.clone(), request, receiver, answered: false }
    }

    /// The event of somebody who waits.
    pub(crate) fn any(&self) -> Option<Ulid> {
        self.waiting.lock().keys().next().copied()
    }

    /// Tells all callers, present and future, that no answer will come.
    pub(super) fn dismiss(&self) {
        self.is_closed.store(true, Ordering::SeqCst);
        self.waiting.lock().clear();
    }

    pub(crate) fn answer(&self, request: Ulid, answer: Result<Answer>) {
        let senders = self.waiting.lock().remove(&request).unwrap_or_default();
        for (answer, sender) in std::iter::repeat_n(answer, senders.len()).zip(senders) {
            let _ = sender.send(answer);
        }
    }
}

impl Caller {
    pub(crate) async fn answer(mut self) -> Result<Answer> {
        let answer = (&mut self.receiver).await;
        self.answered = true;
        answer.unwrap_or_else(|_| Err(outcome_unknown()))
    }
}

impl Drop for Caller {
    fn drop(&mut self) {
        if self.answered {
            return;
        }
        self.receiver.close();
        let mut callers = self.callers.waiting.lock();
        if let Some(senders) = callers.get_mut(&self.request) {
            senders.retain(|sender| !sender.is_closed());
            if senders.is_empty() {
                callers.remove(&self.request);
            }
        }
    }
}

pub(super) fn outcome_unknown() -> Fault {
    let message = "the database failed or was closed during the run, which goes on only if it had been stored; \
                   a request with an Idempotency-Key can safely be sent again";
    Fault::new(Code::UNAVAILABLE, message)
}
