//! The pool of low-priority threads on which CPU-bound guests get time slices, and on which the host does its own long
//! computations for tenants.

use std::collections::{HashMap, VecDeque};
use std::num::NonZero;
use std::panic::{AssertUnwindSafe, catch_unwind};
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

use super::{ComputeShare, CpuMeter, Ticker};
use crate::call::Stop;

/// The state in which the pool hands a call back to its caller.
pub(super) enum Progress<T> {
    Done(T),
    /// The call is waiting for the host, and needs no thread until it is woken.
    Waiting(BoxFuture<'static, T>),
}

pub(super) struct ThreadPool {
    shared: Arc<Shared>,
    threads: usize,
}

struct Shared {
    queue: Mutex<Queue>,
    work_arrived: Condvar,
    ticker: Arc<Ticker>,
}

impl ThreadPool {
    pub(super) fn start(ticker: Arc<Ticker>) -> std::io::Result<Self> {
        let shared = Arc::new(Shared { queue: Mutex::default(), work_arrived: Condvar::new(), ticker });
        let pool = Self { shared, threads: thread::available_parallelism().map_or(1, NonZero::get) };
        for _ in 0..pool.threads {
            let shared = pool.shared.clone();
            thread::Builder::new().name("runnel-guest".into()).spawn(move || shared.run_worker())?;
        }
        Ok(pool)
    }

    pub(super) fn threads(&self) -> usize {
        self.threads
    }

    /// Gives a call time slices until it ends, waits for the host, or has used `cpu` of processor time in total.
    pub(super) async fn run<T: Send + 'static>(
        &self,
        tenant: &ComputeShare,
        meter: &Arc<CpuMeter>,
        cpu: Duration,
        work: BoxFuture<'static, T>,
    ) -> Result<Progress<T>, Stop> {
        let (result_sender, progress) = oneshot::channel();
        let job = Job { work, meter: meter.clone(), cpu, runtime: Handle::current(), result_sender, cpu_bound: None };
        // A call that may still prove short goes ahead of its own tenant's CPU-bound calls.
        self.shared.queue.lock().push(tenant.clone(), Box::new(job), !meter.is_cpu_bound());
        self.shared.work_arrived.notify_one();
        progress.await.unwrap_or_else(|_| Err(Stop::failed(Code::NODE_TRAPPED, "the sandbox has shut down")))
    }

    /// Queues a closure as one time slice of the tenant's. The result is an error if the closure panicked.
    pub(super) fn submit<T: Send + 'static>(
        &self,
        tenant: &ComputeShare,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> oneshot::Receiver<thread::Result<T>> {
        let (result_sender, result) = oneshot::channel();
        let job = Closure { work, runtime: Handle::try_current().ok(), result_sender };
        self.shared.queue.lock().push(tenant.clone(), Box::new(job), false);
        self.shared.work_arrived.notify_one();
        result
    }
}

impl Drop for ThreadPool {
    fn drop(&mut self) {
        self.shared.queue.lock().closed = true;
        self.shared.work_arrived.notify_all();
    }
}

impl Shared {
    fn run_worker(&self) {
        lower_priority();
        while let Some((tenant, job)) = self.next() {
            let before = thread_time();
            let unfinished = job.run_time_slice(&tenant, &self.ticker);
            let used = thread_time().saturating_sub(before);
            tenant.0.virtual_runtime.fetch_add(used.as_micros() as u64, Ordering::Relaxed);
            if let Some(job) = unfinished {
                self.queue.lock().push(tenant, job, false);
            }
        }
    }

    fn next(&self) -> Option<(ComputeShare, Box<dyn Runnable>)> {
        let mut queue = self.queue.lock();
        loop {
            match queue.pop() {
                None if !queue.closed => self.work_arrived.wait(&mut queue),
                next => return next,
            }
        }
    }
}

/// The jobs that await a time slice. Each tenant has its own queue, and the tenant that has used the least processor
/// time is served next. So a tenant does not get more time by having more jobs, or longer ones.
#[derive(Default)]
struct Queue {
    /// The tenants that have jobs, in the order in which they were last served.
    tenants: VecDeque<ComputeShare>,
    /// The virtual runtime of the tenant that was served last. A tenant that has been idle starts from it, so that it
    /// cannot save up processor time.
    min_virtual_runtime: u64,
    jobs_by_tenant: HashMap<u64, VecDeque<Box<dyn Runnable>>>,
    closed: bool,
}

impl Queue {
    fn push(&mut self, tenant: ComputeShare, job: Box<dyn Runnable>, ahead: bool) {
        let jobs = self.jobs_by_tenant.entry(tenant.0.id).or_default();
        if jobs.is_empty() {
            tenant.0.virtual_runtime.fetch_max(self.min_virtual_runtime, Ordering::Relaxed);
            self.tenants.push_back(tenant);
        }
        if ahead { jobs.push_front(job) } else { jobs.push_back(job) }
    }

    fn pop(&mut self) -> Option<(ComputeShare, Box<dyn Runnable>)> {
        let runtimes = self.tenants.iter().map(|tenant| tenant.0.virtual_runtime.load(Ordering::Relaxed));
        let (runtime, position) = runtimes.zip(0..).min()?;
        self.min_virtual_runtime = self.min_virtual_runtime.max(runtime);
        let tenant = self.tenants.remove(position)?;
        let jobs = self.jobs_by_tenant.get_mut(&tenant.0.id)?;
        let job = jobs.pop_front()?;
        if jobs.is_empty() {
            self.jobs_by_tenant.remove(&tenant.0.id);
        } else {
            self.tenants.push_back(tenant.clone());
        }
        Some((tenant, job))
    }
}

/// A [`Job`] or a [`Closure`] whose output type is erased, so that all jobs fit in one queue.
trait Runnable: Send {
    /// Runs the job for one time slice, and returns the job if it needs another.
    fn run_time_slice(self: Box<Self>, tenant: &ComputeShare, ticker: &Ticker) -> Option<Box<dyn Runnable>>;
}

struct Job<T> {
    work: BoxFuture<'static, T>,
    meter: Arc<CpuMeter>,
    cpu: Duration,
    runtime: Handle,
    result_sender: oneshot::Sender<Result<Progress<T>, Stop>>,
    cpu_bound: Option<CpuBoundCall>,
}

impl<T: Send + 'static> Runnable for Job<T> {
    fn run_time_slice(mut self: Box<Self>, tenant: &ComputeShare, ticker: &Ticker) -> Option<Box<dyn Runnable>> {
        // Host functions set timers and spawn tasks, so they need the context of the tokio runtime.
        let runtime = self.runtime.clone();
        let _context = runtime.enter();
        if self.result_sender.is_closed() {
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
                self.cpu_bound.get_or_insert_with(|| CpuBoundCall::new(tenant));
                return Some(self);
            }
            Ok(Poll::Pending) => Ok(Progress::Waiting(self.work)),
        };
        // If the caller has gone, dropping the work is what stops the guest.
        drop(self.result_sender.send(progress));
        None
    }
}

/// Work of the host that cannot be interrupted.
struct Closure<W, T> {
    work: W,
    runtime: Option<Handle>,
    result_sender: oneshot::Sender<thread::Result<T>>,
}

impl<W: FnOnce() -> T + Send, T: Send> Runnable for Closure<W, T> {
    fn run_time_slice(self: Box<Self>, _: &ComputeShare, _: &Ticker) -> Option<Box<dyn Runnable>> {
        let runtime = self.runtime.clone();
        let _context = runtime.as_ref().map(Handle::enter);
        let Self { work, result_sender, .. } = *self;
        if !result_sender.is_closed() {
            drop(result_sender.send(catch_unwind(AssertUnwindSafe(work))));
        }
        None
    }
}

/// A guard that counts as one of its tenant's CPU-bound calls until it is dropped.
struct CpuBoundCall(ComputeShare);

impl CpuBoundCall {
    fn new(tenant: &ComputeShare) -> Self {
        tenant.0.cpu_bound_calls.fetch_add(1, Ordering::Relaxed);
        Self(tenant.clone())
    }
}

impl Drop for CpuBoundCall {
    fn drop(&mut self) {
        self.0.0.cpu_bound_calls.fetch_sub(1, Ordering::Relaxed);
    }
}

/// The processor time that this thread has used. Elapsed time would overcharge guests, because the pool's threads are
/// the first to be kept waiting on a loaded machine.
fn thread_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

/// Lowers this thread's priority, so that the threads that answer requests run first. It has an effect only on Linux,
/// which keeps a priority for each thread.
pub(crate) fn lower_priority() {
    /// At this niceness a thread gets about a tenth of a contended core.
    #[cfg(target_os = "linux")]
    const NICENESS: i32 = 10;
    #[cfg(target_os = "linux")]
    if let Err(error) = rustix::process::setpriority_process(Some(rustix::thread::gettid()), NICENESS) {
        tracing::debug!("a background thread keeps its priority: {error}");
    }
}
