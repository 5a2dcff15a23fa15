//! Reports that a limit has refused work or made it wait.

use std::fmt;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use crate::{Code, Fault};

/// What a limit did to one piece of work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LimitEvent {
    /// The work was refused or failed.
    Refused,
    /// The work has begun to wait.
    WaitBegan,
    /// The work has stopped waiting after this long, because it could go on or was canceled.
    WaitEnded(Duration),
}

type Observer = dyn Fn(&'static str, LimitEvent) + Send + Sync;

/// Passes the events of limits to the log and the metrics, for one tenant or for the server as a whole.
///
/// The host makes one for each tenant and hands it to every part that enforces a limit. Such a part calls
/// [`refused`](Self::refused) or [`wait`](Self::wait) with the limit's name, which is its flag or its tenant limit in
/// snake case, such as `max_memory`. The default reporter discards the events.
#[derive(Clone, Default)]
pub struct LimitReporter(Option<Arc<Observer>>);

impl LimitReporter {
    /// Makes a reporter that calls `observer` for each event. The observer must not block.
    pub fn new(observer: impl Fn(&'static str, LimitEvent) + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(observer)))
    }

    /// Reports that `limit` has refused or failed a piece of work.
    pub fn refused(&self, limit: &'static str) {
        self.report(limit, LimitEvent::Refused);
    }

    /// Awaits `room`, and reports a wait for `limit` unless it is ready at once.
    pub async fn wait<T>(&self, limit: &'static str, room: impl Future<Output = T>) -> T {
        let mut room = pin!(room);
        // Tokio's locks and semaphores may return `Pending` only to share the thread, which is not a wait.
        let first_poll = std::future::poll_fn(|context| Poll::Ready(room.as_mut().poll(context)));
        if let Poll::Ready(output) = tokio::task::coop::unconstrained(first_poll).await {
            return output;
        }
        let _wait = self.begin_wait(limit);
        room.await
    }

    /// Reports that a wait for `limit` begins. The wait ends when the result is dropped.
    pub fn begin_wait(&self, limit: &'static str) -> LimitWait {
        self.report(limit, LimitEvent::WaitBegan);
        LimitWait { reporter: self.clone(), limit, began: Instant::now() }
    }

    /// Reports that a wait for `limit` begins which is kept only in the database, and so has no [`LimitWait`].
    pub fn stored_wait_began(&self, limit: &'static str) {
        self.report(limit, LimitEvent::WaitBegan);
    }

    /// Reports that a wait which was kept in the database has ended after `millis`.
    pub fn stored_wait_ended(&self, limit: &'static str, millis: i64) {
        self.report(limit, LimitEvent::WaitEnded(Duration::from_millis(millis.max(0).unsigned_abs())));
    }

    fn report(&self, limit: &'static str, event: LimitEvent) {
        if let Some(observer) = &self.0 {
            observer(limit, event);
        }
    }
}

impl fmt::Debug for LimitReporter {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("LimitReporter")
    }
}

/// A wait in progress. Dropping it reports the end of the wait.
#[derive(Debug)]
pub struct LimitWait {
    reporter: LimitReporter,
    limit: &'static str,
    began: Instant,
}

impl Drop for LimitWait {
    fn drop(&mut self) {
        self.reporter.report(self.limit, LimitEvent::WaitEnded(self.began.elapsed()));
    }
}

/// The name of the limit that caused a fault, if the code that enforces this limit has no reporter at hand. Whoever ends
/// a request or a node with such a fault reports the refusal instead.
pub fn unreported_limit(fault: &Fault) -> Option<&'static str> {
    const BY_CODE: [(Code, &str); 12] = [
        (Code::BODY_TOO_LARGE, "max_body_size"),
        (Code::REQUEST_TIMEOUT, "read_timeout"),
        (Code::VALUE_TOO_DEEP, "max_json_depth"),
        (Code::NODE_CPU_LIMIT, "max_node_cpu"),
        (Code::NODE_LOG_LIMIT, "node_log_size"),
        (Code::NODE_STATE_TOO_LARGE, "node_state_size"),
        (Code::NODE_OUTPUT_TOO_LARGE, "max_node_output"),
        (Code::OUTPUT_TOO_LARGE, "max_node_output"),
        (Code::INPUT_TOO_LARGE, "max_node_output"),
        (Code::LOOP_LIMIT, "max_loop_passes"),
        (Code::FLOW_DEPTH_EXCEEDED, "max_subflow_depth"),
        (Code::EXPRESSION_LIMIT, "expression_work"),
    ];
    const BY_DETAILS: [&str; 4] = ["max_deployments", "max_triggers", "max_active_sessions", "max_waiting_sessions"];
    if fault.code == Code::LIMIT_EXCEEDED {
        return BY_DETAILS.into_iter().find(|name| fault.details["limit"] == *name);
    }
    BY_CODE.into_iter().find(|(code, _)| fault.code == *code).map(|(_, name)| name)
}
