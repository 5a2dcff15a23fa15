//! What a commit tells the host.

use std::sync::Arc;

use runnel_types::Timestamp;
use runnel_types::replies::Response;
use ulid::Ulid;

/// A consequence of a transaction. Notices are delivered only once it is durable, so acting on one can never
/// reveal state that a crash would take back.
#[derive(Clone, Debug)]
pub enum Notice {
    /// The run has work to do.
    Runnable(Ulid),
    /// The run was ended from outside; its guests must stop.
    Stopped(Ulid),
    /// A timer was set.
    Timer(Timestamp),
    /// The outbox has a message ready.
    Outbox,
    /// Domain events were recorded.
    Events,
    /// The pipe log has rows to take in, or to try again.
    PipeLog,
    /// An automatic split is due to be judged.
    Canary(Ulid),
    /// A caller has its answer.
    Answered {
        /// The id that the caller's event was given.
        request: Ulid,
        /// The run that answered.
        execution: Ulid,
        /// What to send.
        response: Response,
    },
    /// The run's status changed. Given only while [`crate::Database::report_status`] is on.
    Status(Ulid),
    /// The run's unsaved state was lost; it must go back to what is stored.
    Lost(Ulid),
    /// History has reached this many bytes.
    HistoryGrew(u64),
    /// A transaction failed, or whether it committed is unknown, so notices may be missing.
    CommitFailed,
}

/// Receives notices on the writer's thread, and so must not block.
pub type Listener = Arc<dyn Fn(Notice) + Send + Sync>;
