//! What a simulation decides in place of threads, disks and chance, so that its seed repeats a whole history.

use std::fmt::Debug;
use std::time::Duration;

/// Makes a database's choices. One that has it works on the async thread alone.
pub trait Simulator: Debug + Send + Sync {
    /// The next random number.
    fn random(&self) -> u128;

    /// How long the writer takes to get to its next piece of work.
    fn delay(&self) -> Duration;

    /// Whether the writer commits now, although it could go on.
    fn commits_early(&self) -> bool;

    /// Whether the database fails here.
    fn fails(&self, moment: Moment) -> bool;
}

/// Where the writer can meet a failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Moment {
    /// Before an operation.
    Operation,
    /// When all is written, before the commit.
    Commit,
    /// After the commit, as when a server's reply to it is lost.
    Acknowledgement,
}
