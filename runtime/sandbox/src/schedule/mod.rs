//! Divides processor time fairly among tenants.
//!
//! Nearly all calls take microseconds, so a call starts on the async thread that asked for it. A call that outlasts a
//! few ticks of the epoch counts as CPU-bound. It moves to a pool of low-priority threads, where its processor time is
//! measured and tenants get equal shares. The host's own long computations for a tenant come out of the same share.

mod meter;
mod pool;
mod ticker;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::task::Poll;
use std::time::Duration;

use futures_util::future::{BoxFuture, Either};
pub(crate) use meter::CpuMeter;
pub(crate) use pool::lower_priority;
use pool::{Progress, ThreadPool};
use runnel_types::Code;
use ticker::Ticker;
use tokio::sync::Semaphore;
use tokio::time::Instant;
use wasmtime::Engine;

use crate::call::Stop;

/// A call counts as CPU-bound once it has spent this long on the async threads, however short each poll was.
const INLINE_TIME: Duration = Duration::from_millis(10);

/// One tenant's fair share of the sandbox's processor time, instances and compiler. The host creates one for each open
/// tenant, and passes it whenever that tenant loads a component or starts a run.
#[derive(Clone)]
pub struct ComputeShare(Arc<ComputeShareState>);

struct ComputeShareState {
    id: u64,
    /// How many of the tenant's calls are using whole time slices in the thread pool.
    cpu_bound_calls: AtomicUsize,
    /// The microseconds that the tenant has used in the thread pool, which decide whose turn is next.
    virtual_runtime: AtomicU64,
    compiling: Arc<Semaphore>,
    instances_created: AtomicU64,
}

impl ComputeShare {
    pub(crate) fn new() -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        Self(Arc::new(ComputeShareState {
            id,
            cpu_bound_calls: AtomicUsize::new(0),
            virtual_runtime: AtomicU64::new(0),
            compiling: Arc::new(Semaphore::new(1)),
            instances_created: AtomicU64::new(0),
        }))
    }

    /// The number that tells this tenant from others in the sandbox.
    pub(crate) fn id(&self) -> u64 {
        self.0.id
    }

    pub(crate) fn count_instance(&self) {
        self.0.instances_created.fetch_add(1, Ordering::Relaxed);
    }

    /// How many instances have been made for the tenant since this was last asked.
    pub fn take_instance_count(&self) -> u64 {
        self.0.instances_created.swap(0, Ordering::Relaxed)
    }

    /// The semaphore that limits the tenant to compiling one component at a time.
    pub(crate) fn compile_semaphore(&self) -> Arc<Semaphore> {
        self.0.compiling.clone()
    }
}

/// The limits on one call's processor time and elapsed time.
#[derive(Clone, Copy)]
pub(crate) struct TimeLimits {
    pub cpu: Duration,
    pub elapsed: Duration,
}

/// Decides whether a call is polled on an async thread or in the thread pool, and enforces its time limits. Every call
/// into a guest goes through [`Self::drive`].
pub(crate) struct CpuScheduler {
    ticker: Arc<Ticker>,
    pool: ThreadPool,
    /// Whether all work stays on the thread that asks for it, as the simulation needs.
    is_uninterrupted: bool,
}

impl CpuScheduler {
    /// Starts the scheduler's threads. Without `engines`, the epoch never advances and no guest is interrupted.
    pub(crate) fn new(engines: Vec<Engine>) -> std::io::Result<Self> {
        let is_uninterrupted = engines.is_empty();
        let ticker = Arc::new(Ticker::start(engines)?);
        Ok(Self { pool: ThreadPool::start(ticker.clone())?, ticker, is_uninterrupted })
    }

    /// Runs a closure in the thread pool, as [`Sandbox::compute`](crate::Sandbox::compute) describes.
    pub(crate) fn compute<T, W>(&self, tenant: &ComputeShare, work: W) -> impl Future<Output = T> + Send + use<T, W>
    where
        T: Send + 'static,
        W: FnOnce() -> T + Send + 'static,
    {
        if self.is_uninterrupted {
            return Either::Left(std::future::ready(work()));
        }
        let result = self.pool.submit(tenant, work);
        Either::Right(async {
            let result = result.await.expect("the pool's threads end only once its queue is empty");
            result.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    /// Runs `work`, which enters a guest, until it ends, exceeds its budget or is stopped through its meter.
    pub(crate) async fn drive<T: Send + 'static>(
        &self,
        tenant: &ComputeShare,
        meter: &Arc<CpuMeter>,
        time_limits: TimeLimits,
        work: BoxFuture<'static, T>,
    ) -> Result<T, Stop> {
        let _abandon = meter.abandon_on_drop();
        tokio::time::timeout(time_limits.elapsed, self.advance(tenant, meter, time_limits.cpu, work))
            .await
            .unwrap_or_else(|_| {
                let message =
                    format!("the node did not return within {:?}; to wait longer, suspend it", time_limits.elapsed);
                Err(Stop::failed(Code::NODE_TIMEOUT, message))
            })
    }

    async fn advance<T: Send + 'static>(
        &self,
        tenant: &ComputeShare,
        meter: &Arc<CpuMeter>,
        cpu: Duration,
        mut work: BoxFuture<'static, T>,
    ) -> Result<T, Stop> {
        let mut inline = Duration::ZERO;
        loop {
            // When a tenant has more CPU-bound calls than the pool has threads, its new calls go straight to the pool.
            // A flood of spinning calls would otherwise hold the async threads for a few ticks each.
            let tenant_is_saturated = tenant.0.cpu_bound_calls.load(Ordering::Relaxed) > self.pool.threads();
            if meter.is_cpu_bound() || tenant_is_saturated {
                match self.pool.run(tenant, meter, cpu, work).await? {
                    Progress::Done(output) => return Ok(output),
                    Progress::Waiting(waiting) => work = waiting,
                }
            } else {
                let started = Instant::now();
                if let Poll::Ready(output) = meter.poll(&self.ticker, &mut work)? {
                    return Ok(output);
                }
                inline += started.elapsed();
                if inline > INLINE_TIME {
                    meter.mark_cpu_bound();
                }
            }
            meter.woken().await;
        }
    }
}
