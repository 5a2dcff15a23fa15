//! Shares instances and processor time fairly between tenants.
//!
//! Nearly all calls take microseconds, so a call starts on the async thread that asked for it. One that outlasts
//! a few ticks of the epoch moves to a pool of low-priority threads, where it is timed and tenants take turns.

mod meter;
mod pool;
mod slots;
mod ticker;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::task::Poll;
use std::time::Duration;

use futures_util::future::BoxFuture;
pub(crate) use meter::Meter;
pub(crate) use pool::lower_priority;
use pool::{Pool, Progress};
use runnel_types::Code;
pub(crate) use slots::{Slot, Slots};
use ticker::Ticker;
use tokio::sync::Semaphore;
use tokio::time::Instant;
use wasmtime::Engine;

use crate::call::Stop;

/// Time on the async threads after which a call counts as busy, however short each stretch was.
const INLINE_TIME: Duration = Duration::from_millis(10);

/// One tenant's claim to a fair part of the sandbox. Make one for each tenant, and clone it.
#[derive(Clone)]
pub struct TenantShare(Arc<Share>);

struct Share {
    id: u64,
    /// Calls that are using whole turns in the pool.
    busy_calls: AtomicUsize,
    compiling: Arc<Semaphore>,
}

impl TenantShare {
    pub(crate) fn new() -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        Self(Arc::new(Share { id, busy_calls: AtomicUsize::new(0), compiling: Arc::new(Semaphore::new(1)) }))
    }

    /// Lets the tenant compile one component at a time.
    pub(crate) fn compiling(&self) -> Arc<Semaphore> {
        self.0.compiling.clone()
    }
}

/// How long a call may take.
#[derive(Clone, Copy)]
pub(crate) struct Budget {
    pub cpu: Duration,
    pub elapsed: Duration,
}

/// Decides where guests run.
pub(crate) struct Scheduler {
    ticker: Arc<Ticker>,
    pool: Pool,
}

impl Scheduler {
    /// Without an engine, no guest is interrupted.
    pub(crate) fn new(engine: Option<Engine>) -> std::io::Result<Self> {
        let ticker = Arc::new(Ticker::start(engine)?);
        Ok(Self { pool: Pool::start(ticker.clone())?, ticker })
    }

    /// Runs `work`, which enters a guest, until it ends, exceeds its budget or is stopped through its meter.
    pub(crate) async fn drive<T: Send + 'static>(
        &self,
        tenant: &TenantShare,
        meter: &Arc<Meter>,
        budget: Budget,
        work: BoxFuture<'static, T>,
    ) -> Result<T, Stop> {
        let _abandon = meter.abandon_on_drop();
        tokio::time::timeout(budget.elapsed, self.advance(tenant, meter, budget.cpu, work)).await.unwrap_or_else(|_| {
            let message = format!("the node did not return within {:?}; to wait longer, suspend it", budget.elapsed);
            Err(Stop::failed(Code::NODE_TIMEOUT, message))
        })
    }

    async fn advance<T: Send + 'static>(
        &self,
        tenant: &TenantShare,
        meter: &Arc<Meter>,
        cpu: Duration,
        mut work: BoxFuture<'static, T>,
    ) -> Result<T, Stop> {
        let mut inline = Duration::ZERO;
        loop {
            // A flood of spinning calls would otherwise hold the async threads for a few ticks each.
            let crowded = tenant.0.busy_calls.load(Ordering::Relaxed) > self.pool.threads();
            if meter.is_busy() || crowded {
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
                    meter.mark_busy();
                }
            }
            meter.woken().await;
        }
    }
}
