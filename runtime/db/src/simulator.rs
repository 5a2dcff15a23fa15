//! The hooks for deterministic simulation testing.

use std::time::Duration;

use runnel_types::RandomSource;

/// Decides what threads, disks and chance decide in production, so that one seed always gives the same history.
///
/// A database that has a simulator uses no blocking threads. Its writer is an async task, which calls
/// [`delay`](Self::delay) before each job and [`commits_early`](Self::commits_early) after it.
pub trait Simulator: RandomSource {
    /// Returns how long the writer sleeps before it looks for its next job.
    fn delay(&self) -> Duration;

    /// Returns whether the commit takes its next step now, which is to seal a batch or to make the sealed one durable.
    fn commits_early(&self) -> bool;

    /// Returns whether the writer treats its database like a remote one, and works on a copy.
    fn uses_working_copy(&self) -> bool;

    /// Returns whether the database fails at this point.
    fn fails(&self, point: FailurePoint) -> bool;
}

/// A point in the writer's work at which a [`Simulator`] can inject a failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailurePoint {
    /// An operation is about to be applied.
    Operation,
    /// Everything has been written, and the transaction is about to be sealed.
    Commit,
    /// A sealed batch is about to be synced or sent, and later operations may have been applied on top of it.
    LogWrite,
    /// The batch is durable but is reported as failed, as when a server's reply is lost.
    Acknowledgement,
}
