//! The host's own threads, on which work never queues behind that of tenants.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::mpsc::{self as std_mpsc, RecvTimeoutError};
use std::time::Duration;

use runnel_control::Control;
use runnel_types::{Code, Fault, LimitReporter};
use tokio::sync::{mpsc, oneshot};

use crate::Result;

/// How many jobs may be queued for a [`Worker`]. Further callers wait, and leave nothing behind if they give up.
const MAX_QUEUED_JOBS: usize = 256;
/// The lease is renewed this often within its lifetime, so all but one of the renewals may fail.
const RENEWALS_PER_LEASE: u32 = 4;

type Job = Box<dyn FnOnce() + Send>;

/// A thread that runs blocking jobs in order. It ends when this value is dropped.
pub(super) struct Worker {
    name: &'static str,
    /// A simulation has no thread, because its seed could not decide when that thread finishes a job.
    jobs: Option<mpsc::Sender<Job>>,
    reporter: LimitReporter,
}

impl Worker {
    /// Starts the thread. `name` is also the name under which a wait for room in its queue is reported.
    pub(super) fn start(name: &'static str, is_simulated: bool, reporter: LimitReporter) -> Self {
        let jobs = (!is_simulated).then(|| {
            let (sender, mut receiver) = mpsc::channel::<Job>(MAX_QUEUED_JOBS);
            spawn(name, move || {
                while let Some(job) = receiver.blocking_recv() {
                    // A panic drops the job's channel, which tells its caller.
                    let _ = catch_unwind(AssertUnwindSafe(job));
                }
            });
            sender
        });
        Self { name, jobs, reporter }
    }

    pub(super) async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
        let Some(jobs) = &self.jobs else { return Ok(work()) };
        let (sender, receiver) = oneshot::channel();
        let job: Job = Box::new(move || drop(sender.send(work())));
        drop(self.reporter.wait(self.name, jobs.send(job)).await);
        let message =
            || format!("the work was interrupted on the thread `{}`; the server's log has the details", self.name);
        receiver.await.map_err(|_| Fault::new(Code::INTERNAL, message()))
    }
}

/// The thread that renews this instance's lease. It needs neither the async threads nor their timers, and the control
/// database gives it a connection of its own.
pub(super) struct LeaseRenewer(std_mpsc::Sender<oneshot::Sender<()>>);

impl LeaseRenewer {
    pub(super) fn start(control: Arc<Control>, lease: Duration) -> Self {
        let (sender, receiver) = std_mpsc::channel::<oneshot::Sender<()>>();
        spawn("lease", move || {
            let request = loop {
                match receiver.recv_timeout(lease / RENEWALS_PER_LEASE) {
                    Err(RecvTimeoutError::Timeout) => {
                        if let Err(error) = control.renew_lease() {
                            tracing::error!(%error, "cannot renew this instance's lease");
                        }
                    }
                    request => break request,
                }
            };
            if let Err(error) = control.leave() {
                tracing::warn!(%error, "other instances must wait for this one's lease to run out");
            }
            drop((control, request));
        });
        Self(sender)
    }

    /// Stops renewing, and waits until the instance has left the cluster.
    pub(super) async fn leave(&self) {
        let (sender, left) = oneshot::channel();
        drop(self.0.send(sender));
        let _ = left.await;
    }
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) {
    if let Err(error) = std::thread::Builder::new().name(name.into()).spawn(work) {
        tracing::error!(thread = name, %error, "cannot start a thread");
    }
}
