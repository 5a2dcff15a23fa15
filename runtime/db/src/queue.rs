//! Queues jobs for a writer, and gives the writer and its batches a thread for as long as they have work.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use crate::writer::{Batch, FailedBatch};
use crate::{Error, JobError, Simulator, ThreadLimit, TransactionHooks, Writer};

/// How long an idle writer keeps its thread. Waking that thread costs less than borrowing another from the pool.
const KEEP_ALIVE: Duration = Duration::from_millis(20);

type Job<H> = Box<dyn FnOnce(&mut Writer<H>) + Send>;

/// The queue through which every change reaches a database's [`Writer`].
///
/// Any task may add a job, and jobs run in the order in which they were added. The first job borrows a thread from
/// tokio's blocking pool. The thread that seals a batch also makes it durable, and leaves the writer to a second thread
/// if there are jobs meanwhile. So a lone caller needs one thread, a busy database two, and an idle one none.
pub struct WriteQueue<H: TransactionHooks> {
    state: Mutex<State<H>>,
    /// Is notified when a job arrives or a batch ends.
    changed: Condvar,
    /// Whether a batch is on its way, or has failed and the writer does not know yet. It changes only while `state` is
    /// locked.
    is_log_busy: AtomicBool,
    runtime: Handle,
    threads: ThreadLimit,
}

struct State<H: TransactionHooks> {
    jobs: VecDeque<Job<H>>,
    /// The writer is kept here while no thread is running it.
    writer: Option<Box<Writer<H>>>,
    failed: Option<Box<FailedBatch<H>>>,
    /// The callers that wait for a checkpoint, which is taken between two transactions.
    checkpoints: Vec<oneshot::Sender<Result<(), Error>>>,
    is_closed: bool,
    /// Is dropped once the writer is closed.
    closing: Option<oneshot::Sender<()>>,
}

impl<H: TransactionHooks> State<H> {
    fn has_work(&self) -> bool {
        !self.jobs.is_empty() || self.failed.is_some()
    }
}

impl<H: TransactionHooks> WriteQueue<H> {
    /// Creates a queue that runs `writer` on threads of `runtime`.
    pub fn new(writer: Writer<H>, runtime: Handle, threads: ThreadLimit) -> Arc<Self> {
        let state = Mutex::new(State {
            jobs: VecDeque::new(),
            writer: Some(Box::new(writer)),
            failed: None,
            checkpoints: Vec::new(),
            is_closed: false,
            closing: None,
        });
        Arc::new(Self { state, changed: Condvar::new(), is_log_busy: AtomicBool::new(false), runtime, threads })
    }

    /// Adds a job. If the queue is closed, the job is dropped, which closes any channel that it would have answered on.
    pub fn submit(self: &Arc<Self>, job: impl FnOnce(&mut Writer<H>) + Send + 'static) {
        self.push(Box::new(job), |_| {});
    }

    /// Queues `work` at once. The future gives its result, even an error, only when its batch has ended.
    pub fn write<T, W>(self: &Arc<Self>, work: W) -> impl Future<Output = Result<T, H::Error>> + Send + use<H, T, W>
    where
        T: Send + 'static,
        W: FnOnce(&mut H::Tx) -> Result<T, H::Error> + Send + 'static,
    {
        let (job, result) = Self::durable_job(work);
        self.push(job, |_| {});
        async { result.await.unwrap_or_else(|_| Err(JobError::Closed.into())) }
    }

    /// Like [`write`](Self::write), but `work` is the last job to run. It returns once the database is closed.
    pub async fn close_after<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut H::Tx) -> Result<T, H::Error> + Send + 'static,
    ) -> Result<T, H::Error> {
        let ((job, result), (closing, closed)) = (Self::durable_job(work), oneshot::channel());
        self.push(job, |state| (state.is_closed, state.closing) = (true, Some(closing)));
        let _ = closed.await;
        result.await.unwrap_or_else(|_| Err(JobError::Closed.into()))
    }

    /// Ends the open transaction, and copies as much of the write-ahead log into the database file as readers allow.
    pub async fn checkpoint(self: &Arc<Self>) -> Result<(), H::Error> {
        let (sender, receiver) = oneshot::channel();
        let queue = self.clone();
        self.submit(move |writer| match writer.idle_deadline() {
            None => drop(sender.send(writer.checkpoint())),
            Some(_) => {
                queue.state.lock().checkpoints.push(sender);
                writer.request_commit();
            }
        });
        Ok(receiver.await.map_err(|_| JobError::Closed)??)
    }

    fn durable_job<T: Send + 'static>(
        work: impl FnOnce(&mut H::Tx) -> Result<T, H::Error> + Send + 'static,
    ) -> (Job<H>, oneshot::Receiver<Result<T, H::Error>>) {
        let (sender, receiver) = oneshot::channel();
        let job = move |writer: &mut Writer<H>| {
            let result = writer.apply(work);
            writer.when_durable(move |durable| drop(sender.send(durable.and(result))));
        };
        (Box::new(job), receiver)
    }

    fn push(self: &Arc<Self>, job: Job<H>, update: impl FnOnce(&mut State<H>)) {
        let mut state = self.state.lock();
        if state.is_closed {
            return;
        }
        update(&mut state);
        state.jobs.push_back(job);
        let writer = state.writer.take();
        drop(state);
        match writer {
            Some(writer) => self.start(writer),
            None => drop(self.changed.notify_one()),
        }
    }

    /// Runs the writer on another thread.
    fn start(self: &Arc<Self>, writer: Box<Writer<H>>) {
        let queue = self.clone();
        if let Some(simulator) = writer.simulator.clone() {
            self.runtime.spawn(queue.simulate(writer, simulator));
        } else if self.threads.is_limited() {
            self.runtime.spawn(async move {
                let permit = queue.threads.acquire().await;
                tokio::task::spawn_blocking(move || {
                    queue.drain(writer);
                    drop(permit);
                });
            });
        } else {
            self.runtime.spawn_blocking(move || queue.drain(writer));
        }
    }

    /// Runs jobs and makes their batches durable, until there is nothing to do or another thread has the writer.
    fn drain(self: &Arc<Self>, mut writer: Box<Writer<H>>) {
        let mut jobs = VecDeque::new();
        loop {
            let mut state = self.state.lock();
            // Other databases may be waiting for this thread, so it then works for one batch and does not sit idle.
            let must_yield = self.threads.is_exhausted();
            let keep_until = Instant::now() + KEEP_ALIVE;
            while !state.has_work() && !must_yield {
                let deadline = writer.idle_deadline().filter(|_| !self.is_log_busy());
                let until = deadline.unwrap_or(keep_until);
                if state.is_closed || Instant::now() >= until {
                    break;
                }
                self.changed.wait_until(&mut state, until);
            }
            let is_idle = !state.has_work();
            if is_idle && (writer.idle_deadline().is_none() || self.is_log_busy()) {
                return self.park(state, writer);
            }
            let failed = self.take_failed(&mut state);
            std::mem::swap(&mut jobs, &mut state.jobs);
            drop(state);
            failed.into_iter().for_each(|failed| writer.fail(*failed));
            let is_due = |writer: &Writer<H>| !self.is_log_busy() && writer.is_overdue();
            while let Some(job) = jobs.pop_front() {
                job(&mut writer);
                if is_due(&writer) {
                    break;
                }
            }
            if !(is_due(&writer) || ((is_idle || must_yield) && !self.is_log_busy())) {
                continue;
            }
            let batch = self.seal(&mut writer);
            let mut state = self.state.lock();
            jobs.append(&mut state.jobs);
            std::mem::swap(&mut jobs, &mut state.jobs);
            let Some(batch) = batch else { continue };
            self.is_log_busy.store(true, Ordering::Relaxed);
            if state.has_work() {
                drop(state);
                self.start(writer);
            } else {
                self.park(state, writer);
            }
            let queue = self.clone();
            let Some(batch) = batch.append_to_redo_log(move |batch| queue.end_logged_batch(batch)) else { return };
            match self.make_durable(batch) {
                Some(parked) if must_yield => return self.start(parked),
                Some(parked) => writer = parked,
                None => return,
            }
        }
    }

    /// Like [`Self::drain`], but runs as an async task, and the simulator decides when to seal instead of the clock.
    async fn simulate(self: Arc<Self>, mut writer: Box<Writer<H>>, simulator: Arc<dyn Simulator>) {
        let mut batch = None;
        loop {
            match simulator.delay() {
                Duration::ZERO => tokio::task::yield_now().await,
                delay => tokio::time::sleep(delay).await,
            }
            let (failed, job) = {
                let mut state = self.state.lock();
                if !state.has_work() && batch.is_none() && writer.idle_deadline().is_none() {
                    return self.park(state, writer);
                }
                (self.take_failed(&mut state), state.jobs.pop_front())
            };
            failed.into_iter().for_each(|failed| writer.fail(*failed));
            job.into_iter().for_each(|job| job(&mut writer));
            if simulator.commits_early() {
                match batch.take() {
                    Some(batch) => drop(self.make_durable(batch)),
                    None => batch = self.seal(&mut writer),
                }
            }
        }
    }

    fn is_log_busy(&self) -> bool {
        self.is_log_busy.load(Ordering::Relaxed)
    }

    fn take_failed(&self, state: &mut State<H>) -> Option<Box<FailedBatch<H>>> {
        state.failed.take().inspect(|_| self.is_log_busy.store(false, Ordering::Relaxed))
    }

    /// Seals the open transaction, and takes the checkpoints that have been waiting for its end.
    fn seal(&self, writer: &mut Writer<H>) -> Option<Batch<H>> {
        let batch = writer.seal();
        let checkpoints = std::mem::take(&mut self.state.lock().checkpoints);
        checkpoints.into_iter().for_each(|sender| drop(sender.send(writer.checkpoint())));
        batch
    }

    /// Makes a batch durable, and returns the writer if no other thread is running it.
    fn make_durable(&self, batch: Batch<H>) -> Option<Box<Writer<H>>> {
        let failed = batch.make_durable().err();
        let mut state = self.state.lock();
        self.is_log_busy.store(failed.is_some(), Ordering::Relaxed);
        state.failed = failed;
        let writer = state.writer.take();
        drop(state);
        self.changed.notify_one();
        writer
    }

    /// Ends a batch on the thread that writes the redo log, which has no time to run this database's writer.
    fn end_logged_batch(self: Arc<Self>, batch: Batch<H>) {
        let Some(writer) = self.make_durable(batch) else { return };
        let state = self.state.lock();
        if state.has_work() || state.is_closed || writer.idle_deadline().is_some() {
            drop(state);
            self.start(writer);
        } else {
            self.park(state, writer);
        }
    }

    /// Puts aside a writer that has no jobs, for the next job or the end of its batch to take. If neither can come, it
    /// closes the writer instead.
    fn park(&self, mut state: MutexGuard<'_, State<H>>, writer: Box<Writer<H>>) {
        if state.is_closed && !self.is_log_busy() {
            let (closing, checkpoints) = (state.closing.take(), std::mem::take(&mut state.checkpoints));
            drop(state);
            writer.close();
            drop((closing, checkpoints));
        } else {
            state.writer = Some(writer);
        }
    }
}
