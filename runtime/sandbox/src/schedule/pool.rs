//! The threads on which busy guests take turns.

use std::collections::{HashMap, VecDeque};
use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::Poll;
use std::thread;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::{Condvar, Mutex};
use runnel_types::Code;
use rustix::time::{ClockId, clock_gettime};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use super::{Meter, TenantShare, Ticker};
use crate::call::Stop;

/// How far a call got in the pool.
pub(super) enum Progress<T> {
    Done(T),
    /// It waits for the host, which it can do without a thread.
    Waiting(BoxFuture<'static, T>),
}

pub(super) struct Pool {
    shared: Arc<Shared>,
    threads: usize,
}

struct Shared {
    queue: Mutex<Queue>,
    work_arrived: Condvar,
    ticker: Arc<Ticker>,
}

impl Pool {
    pub(super) fn start(ticker: Arc<Ticker>) -> std::io::Result<Self> {
        let shared = Arc::new(Shared { queue: Mutex::default(), work_arrived: Condvar::new(), ticker });
        let pool = Self { shared, threads: thread::available_parallelism().map_or(1, NonZero::get) };
        for _ in 0..pool.threads {
            let shared = pool.shared.clone();
            thread::Builder::new().name("runnel-guest".into()).spawn(move || shared.serve())?;
        }
        Ok(pool)
    }

    pub(super) fn threads(&self) -> usize {
        self.threads
    }

    /// Gives a call turns until it ends, waits for the host or has used `cpu` in all.
    pub(super) async fn run<T: Send + 'static>(
        &self,
        tenant: &TenantShare,
        meter: &Arc<Meter>,
        cpu: Duration,
        work: BoxFuture<'static, T>,
    ) -> Result<Progress<T>, Stop> {
        let (report, progress) = oneshot::channel();
        let job = Job { work, meter: meter.clone(), cpu, runtime: Handle::current(), report, busy: None };
        // A call that may yet be short goes ahead of its own tenant's busy ones.
        self.shared.queue.lock().push(tenant.clone(), Box::new(job), !meter.is_busy());
        self.shared.work_arrived.notify_one();
        progress.await.unwrap_or_else(|_| Err(Stop::failed(Code::NODE_TRAPPED, "the sandbox has shut down")))
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.shared.queue.lock().closed = true;
        self.shared.work_arrived.notify_all();
    }
}

impl Shared {
    fn serve(&self) {
        lower_priority();
        while let Some((tenant, job)) = self.next() {
            if let Some(job) = job.take_turn(&tenant, &self.ticker) {
                self.queue.lock().push(tenant, job, false);
            }
        }
    }

    fn next(&self) -> Option<(TenantShare, Box<dyn Turns>)> {
        let mut queue = self.queue.lock();
        loop {
            match queue.pop() {
                None if !queue.closed => self.work_arrived.wait(&mut queue),
                next => return next,
            }
        }
    }
}

/// Tenants in a ring, each with its own line of calls, so that having more calls earns no more turns.
#[derive(Default)]
struct Queue {
    ring: VecDeque<TenantShare>,
    lines: HashMap<u64, VecDeque<Box<dyn Turns>>>,
    closed: bool,
}

impl Queue {
    fn push(&mut self, tenant: TenantShare, job: Box<dyn Turns>, ahead: bool) {
        let line = self.lines.entry(tenant.0.id).or_default();
        if line.is_empty() {
            self.ring.push_back(tenant);
        }
        if ahead { line.push_front(job) } else { line.push_back(job) }
    }

    fn pop(&mut self) -> Option<(TenantShare, Box<dyn Turns>)> {
        let tenant = self.ring.pop_front()?;
        let line = self.lines.get_mut(&tenant.0.id)?;
        let job = line.pop_front()?;
        if line.is_empty() {
            self.lines.remove(&tenant.0.id);
        } else {
            self.ring.push_back(tenant.clone());
        }
        Some((tenant, job))
    }
}

trait Turns: Send {
    /// Gives the job back if it wants another turn.
    fn take_turn(self: Box<Self>, tenant: &TenantShare, ticker: &Ticker) -> Option<Box<dyn Turns>>;
}

struct Job<T> {
    work: BoxFuture<'static, T>,
    meter: Arc<Meter>,
    cpu: Duration,
    runtime: Handle,
    report: oneshot::Sender<Result<Progress<T>, Stop>>,
    busy: Option<BusyCall>,
}

impl<T: Send + 'static> Turns for Job<T> {
    fn take_turn(mut self: Box<Self>, tenant: &TenantShare, ticker: &Ticker) -> Option<Box<dyn Turns>> {
        // Host functions set timers and spawn tasks.
        let runtime = self.runtime.clone();
        let _context = runtime.enter();
        if self.report.is_closed() {
            drop(self);
            return None;
        }
        let before = thread_time();
        let polled = self.meter.poll(ticker, &mut self.work);
        let used = self.meter.charge(thread_time().saturating_sub(before));
        let progress = match polled {
            Err(stop) => Err(stop),
            Ok(Poll::Ready(output)) => Ok(Progress::Done(output)),
            Ok(Poll::Pending) if used >= self.cpu => {
                let message = format!(
                    "the node used up its {:?} of processor time; look for an endless loop, or raise --max-node-cpu",
                    self.cpu
                );
                Err(Stop::failed(Code::NODE_CPU_LIMIT, message))
            }
            Ok(Poll::Pending) if self.meter.take_wake_up() => {
                self.busy.get_or_insert_with(|| BusyCall::new(tenant));
                return Some(self);
            }
            Ok(Poll::Pending) => Ok(Progress::Waiting(self.work)),
        };
        // If the caller has gone, dropping the work is what stops the guest.
        drop(self.report.send(progress));
        None
    }
}

/// Counts towards its tenant's busy calls while it exists.
struct BusyCall(TenantShare);

impl BusyCall {
    fn new(tenant: &TenantShare) -> Self {
        tenant.0.busy_calls.fetch_add(1, Ordering::Relaxed);
        Self(tenant.clone())
    }
}

impl Drop for BusyCall {
    fn drop(&mut self) {
        self.0.0.busy_calls.fetch_sub(1, Ordering::Relaxed);
    }
}

/// Processor time rather than elapsed time: these threads are the first to be kept waiting on a loaded machine.
fn thread_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

/// Lets the threads that answer requests go before this one. Only Linux keeps a priority for each thread.
pub(crate) fn lower_priority() {
    /// Leaves about a tenth of a contended core.
    #[cfg(target_os = "linux")]
    const NICENESS: i32 = 10;
    #[cfg(target_os = "linux")]
    if let Err(error) = rustix::process::setpriority_process(Some(rustix::thread::gettid()), NICENESS) {
        tracing::debug!("a background thread keeps its priority: {error}");
    }
}
