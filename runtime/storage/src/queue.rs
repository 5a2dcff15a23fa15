//! Gives a writer a thread for as long as it has work.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use tokio::runtime::Handle;

use crate::Simulator;
use crate::writer::Writer;

/// How long an idle writer keeps its thread. Waking it costs less than borrowing another from the pool.
const LINGER: Duration = Duration::from_millis(20);

pub(crate) type Job = Box<dyn FnOnce(&mut Writer) + Send>;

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
            let job = (!state.jobs.is_empty()).then(|| state.jobs.remove(0));
            drop(state);
            job.into_iter().for_each(|job| job(&mut writer));
            if simulator.commits_early() {
                writer.commit();
            }
        }
    }

    fn drain(&self, mut writer: Box<Writer>) {
        let mut batch = Vec::new();
        loop {
            let mut state = self.state.lock();
            if state.jobs.is_empty() {
                let commit_at = writer.commit_when_idle();
                let until = commit_at.unwrap_or_else(|| Instant::now() + LINGER);
                while state.jobs.is_empty() && !state.closed && Instant::now() < until {
                    self.arrived.wait_until(&mut state, until);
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
                    return;
                }
            }
            std::mem::swap(&mut batch, &mut state.jobs);
            drop(state);
            for job in batch.drain(..) {
                job(&mut writer);
                writer.commit_if_overdue();
            }
        }
    }
}
