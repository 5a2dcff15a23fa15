//! Queues jobs for a writer, and gives the writer a thread for as long as it has work.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use crate::{JobError, Simulator, ThreadLimit, TransactionHooks, Writer};

/// How long an idle writer keeps its thread. Waking that thread costs less than borrowing another from the pool.
const KEEP_ALIVE: Duration = Duration::from_millis(20);

type Job<H> = Box<dyn FnOnce(&mut Writer<H>) + Send>;

/// The queue through which every change reaches a database's [`Writer`].
///
/// Any task may add a job, and jobs run in the order in which they were added. The first job borrows a thread from
/// tokio's blocking pool, which runs jobs and commits until the queue has been empty for a while. An idle database
/// therefore holds no thread.
pub struct WriteQueue<H: TransactionHooks> {
    state: Mutex<State<H>>,
    job_arrived: Condvar,
    runtime: Handle,
    threads: ThreadLimit,
}

struct State<H: TransactionHooks> {
    jobs: Vec<Job<H>>,
    /// The writer is kept here while no thread is running it.
    writer: Option<Box<Writer<H>>>,
    closed: bool,
}

impl<H: TransactionHooks> WriteQueue<H> {
    /// Creates a queue that runs `writer` on threads of `runtime`.
    pub fn new(writer: Writer<H>, runtime: Handle, threads: ThreadLimit) -> Arc<Self> {
        let state = State { jobs: Vec::new(), writer: Some(Box::new(writer)), closed: false };
        Arc::new(Self { state: Mutex::new(state), job_arrived: Condvar::new(), runtime, threads })
    }

    /// Adds a job. If the queue is closed, the job is dropped, which closes any channel that it would have answered on.
    pub fn submit(self: &Arc<Self>, job: impl FnOnce(&mut Writer<H>) + Send + 'static) {
        self.push(Box::new(job), false);
    }

    /// Queues `work` at once. The future gives its result, even an error, only when its transaction has ended.
    pub fn write<T, W>(self: &Arc<Self>, work: W) -> impl Future<Output = Result<T, H::Error>> + Send + use<H, T, W>
    where
        T: Send + 'static,
        W: FnOnce(&mut H::Tx) -> Result<T, H::Error> + Send + 'static,
    {
        self.push_write(work, false)
    }

    /// Like [`write`](Self::write), but closes the queue, so that `work` is the last job to run.
    pub async fn close_after<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut H::Tx) -> Result<T, H::Error> + Send + 'static,
    ) -> Result<T, H::Error> {
        self.push_write(work, true).await
    }

    fn push_write<T, W>(
        self: &Arc<Self>,
        work: W,
        last: bool,
    ) -> impl Future<Output = Result<T, H::Error>> + Send + use<H, T, W>
    where
        T: Send + 'static,
        W: FnOnce(&mut H::Tx) -> Result<T, H::Error> + Send + 'static,
    {
        let (sender, receiver) = oneshot::channel();
        let job = move |writer: &mut Writer<H>| {
            let result = writer.apply(work);
            writer.when_durable(move |durable| drop(sender.send(durable.and(result))));
        };
        self.push(Box::new(job), last);
        async { receiver.await.unwrap_or_else(|_| Err(JobError::Closed.into())) }
    }

    fn push(self: &Arc<Self>, job: Job<H>, last: bool) {
        let mut state = self.state.lock();
        if state.closed {
            return;
        }
        state.closed = last;
        state.jobs.push(job);
        let writer = state.writer.take();
        drop(state);
        match writer {
            Some(writer) if let Some(simulator) = writer.simulator.clone() => {
                self.runtime.spawn(Arc::clone(self).simulate(writer, simulator));
            }
            Some(writer) if self.threads.is_limited() => {
                self.runtime.spawn(Arc::clone(self).drain_in_turns(writer));
            }
            Some(writer) => {
                let queue = Arc::clone(self);
                self.runtime.spawn_blocking(move || drop(queue.drain(writer)));
            }
            None => drop(self.job_arrived.notify_one()),
        }
    }

    /// Like [`Self::drain`], but runs as an async task, and the simulator decides when to commit instead of the clock.
    async fn simulate(self: Arc<Self>, mut writer: Box<Writer<H>>, simulator: Arc<dyn Simulator>) {
        loop {
            match simulator.delay() {
                Duration::ZERO => tokio::task::yield_now().await,
                delay => tokio::time::sleep(delay).await,
            }
            let mut state = self.state.lock();
            if state.jobs.is_empty() && writer.idle_commit_deadline().is_none() {
                state.writer = (!state.closed).then_some(writer);
                return;
            }
            let job = (!state.jobs.is_empty()).then(|| state.jobs.remove(0));
            drop(state);
            job.into_iter().for_each(|job| job(&mut writer));
            if simulator.commits_early() {
                writer.commit();
            }
        }
    }

    /// Calls [`Self::drain`] each time that the limit on threads allows it, until the writer has no more work.
    async fn drain_in_turns(self: Arc<Self>, mut writer: Box<Writer<H>>) {
        loop {
            let (permit, queue) = (self.threads.acquire().await, Arc::clone(&self));
            let turn = self.runtime.spawn_blocking(move || {
                let _permit = permit;
                queue.drain(writer)
            });
            let Ok(Some(unfinished)) = turn.await else { return };
            writer = unfinished;
        }
    }

    /// Runs jobs and commits on the calling thread, until no transaction is open and no job has arrived for a while.
    ///
    /// If other databases may be waiting for the thread, it stops early, and returns the writer if jobs are left.
    fn drain(&self, mut writer: Box<Writer<H>>) -> Option<Box<Writer<H>>> {
        let mut batch = Vec::new();
        loop {
            let mut state = self.state.lock();
            if state.jobs.is_empty() {
                let commit_at = writer.idle_commit_deadline();
                let until = commit_at.unwrap_or_else(|| Instant::now() + KEEP_ALIVE);
                while state.jobs.is_empty() && !state.closed && Instant::now() < until {
                    self.job_arrived.wait_until(&mut state, until);
                }
                if state.jobs.is_empty() {
                    if commit_at.is_some() {
                        drop(state);
                        writer.commit();
                        continue;
                    }
                    if !state.closed {
                        state.writer = Some(writer);
                    }
                    return None;
                }
            }
            std::mem::swap(&mut batch, &mut state.jobs);
            drop(state);
            for job in batch.drain(..) {
                job(&mut writer);
                writer.commit_if_overdue();
            }
            if self.threads.is_exhausted() {
                writer.commit();
                let mut state = self.state.lock();
                if !state.jobs.is_empty() {
                    return Some(writer);
                }
                if !state.closed {
                    state.writer = Some(writer);
                }
                return None;
            }
        }
    }
}
