//! Gives a writer a thread for as long as it has work.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::runtime::Handle;

use crate::writer::Writer;
use crate::{Journal, Simulator};

/// How long an idle writer keeps its thread. Waking it costs less than borrowing another from the pool.
const LINGER: Duration = Duration::from_millis(20);

/// A commit is held back only while the runs that it waits for are heard from this often.
const MAX_SILENCE: Duration = Duration::from_millis(1);

pub(crate) struct Job {
    work: Box<dyn FnOnce(&mut Writer) + Send>,
    run: Option<Journal>,
}

impl Job {
    pub(crate) fn new(run: Option<Journal>, work: impl FnOnce(&mut Writer) + Send + 'static) -> Self {
        Self { work: Box::new(work), run }
    }

    /// Whether it may go ahead of others while a commit is held back. A run's own jobs always keep their order.
    fn is_enlisted(&self) -> bool {
        self.run.as_ref().is_some_and(Journal::is_enlisted)
    }
}

pub(crate) struct Queue {
    state: Mutex<State>,
    arrived: Condvar,
    runtime: Handle,
}

struct State {
    jobs: Vec<Job>,
    /// Here while no thread has it.
    writer: Option<Box<Writer>>,
    closed: bool,
}

impl Queue {
    pub(crate) fn new(writer: Writer, runtime: Handle) -> Arc<Self> {
        let state = State { jobs: Vec::new(), writer: Some(Box::new(writer)), closed: false };
        Arc::new(Self { state: Mutex::new(state), arrived: Condvar::new(), runtime })
    }

    /// Adds a job. Once the queue is closed the job is dropped, and with it whatever channel it answers on.
    pub(crate) fn submit(self: &Arc<Self>, job: Job) {
        self.push(job, false);
    }

    /// Adds the last job.
    pub(crate) fn close(self: &Arc<Self>, job: Job) {
        self.push(job, true);
    }

    fn push(self: &Arc<Self>, job: Job, last: bool) {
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
            Some(writer) => {
                let queue = Arc::clone(self);
                self.runtime.spawn_blocking(move || queue.drain(writer));
            }
            None => drop(self.arrived.notify_one()),
        }
    }

    /// Like [`Self::drain`], but as a task, with the simulator's choices in place of the passing of real time.
    async fn simulate(self: Arc<Self>, mut writer: Box<Writer>, simulator: Arc<dyn Simulator>) {
        loop {
            match simulator.delay() {
                Duration::ZERO => tokio::task::yield_now().await,
                delay => tokio::time::sleep(delay).await,
            }
            let mut state = self.state.lock();
            if state.jobs.is_empty() && writer.commit_when_idle().is_none() {
                state.writer = (!state.closed).then_some(writer);
                return;
            }
            let held = writer.holds_commit();
            let job = state.jobs.iter().position(|job| !held || job.is_enlisted()).map(|next| state.jobs.remove(next));
            drop(state);
            job.into_iter().for_each(|job| (job.work)(&mut writer));
            if simulator.commits_early() {
                writer.commit();
            }
        }
    }

    fn drain(&self, mut writer: Box<Writer>) {
        let mut batch = Vec::new();
        loop {
            let mut state = self.state.lock();
            if batch.is_empty() && state.jobs.is_empty() {
                let commit_at = writer.commit_when_idle();
                self.wait(&mut state, commit_at.unwrap_or_else(|| Instant::now() + LINGER));
                if state.jobs.is_empty() {
                    if commit_at.is_some() {
                        drop(state);
                        writer.commit();
                        continue;
                    }
                    if !state.closed {
                        state.writer = Some(writer);
                    }
                    return;
                }
            }
            batch.append(&mut state.jobs);
            drop(state);
            for job in batch.drain(..) {
                (job.work)(&mut writer);
                writer.commit_if_overdue();
            }
            if writer.holds_commit() {
                self.let_runs_end(&mut writer, &mut batch);
                writer.commit();
            }
        }
    }

    /// Serves only the runs of the open transaction, and leaves all other jobs in `later`.
    ///
    /// Otherwise newcomers would keep arriving, and under load every commit would catch most runs halfway and
    /// store them piece by piece, at three times the cost.
    fn let_runs_end(&self, writer: &mut Writer, later: &mut Vec<Job>) {
        let (mut arrived, mut heard) = (Vec::new(), Instant::now());
        while writer.holds_commit() && !writer.is_overdue() {
            let mut state = self.state.lock();
            self.wait(&mut state, heard + MAX_SILENCE);
            if state.jobs.is_empty() {
                return;
            }
            std::mem::swap(&mut arrived, &mut state.jobs);
            drop(state);
            for job in arrived.drain(..) {
                if job.is_enlisted() {
                    (job.work)(writer);
                    heard = Instant::now();
                } else {
                    later.push(job);
                }
            }
        }
    }

    fn wait(&self, state: &mut MutexGuard<'_, State>, until: Instant) {
        while state.jobs.is_empty() && !state.closed && Instant::now() < until {
            self.arrived.wait_until(state, until);
        }
    }
}
