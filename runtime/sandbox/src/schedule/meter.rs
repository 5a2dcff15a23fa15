//! The state that one call has in common with the thread that polls it.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use runnel_types::Code;

use super::Ticker;
use crate::call::Stop;

/// A guest yields after it has seen this many new epochs in one poll. The first may only mean that the guest had been
/// waiting or that its thread was preempted, so it takes three to prove two whole ticks of work.
const TICKS_PER_TIME_SLICE: u32 = 3;

/// Measures one call's use of the processor, and carries the request to stop the call. The guest's epoch callback calls
/// [`Self::on_epoch`], and the [`CpuScheduler`](super::CpuScheduler) polls the call through the meter. The meter is
/// also the call's waker, so that no wake-up is lost while the call moves between threads.
#[derive(Default)]
pub(crate) struct CpuMeter {
    ticks: AtomicU32,
    cpu_nanos: AtomicU64,
    /// Whether the call has proved CPU-bound, and must therefore be polled in the thread pool.
    cpu_bound: AtomicBool,
    abandoned: AtomicBool,
    woken: AtomicBool,
    driver: AtomicWaker,
    stop: Mutex<Option<Stop>>,
}

impl CpuMeter {
    /// Records that the guest saw a new epoch, and returns whether the guest must yield.
    pub(crate) fn on_epoch(&self) -> bool {
        let slice_is_over = self.ticks.fetch_add(1, Ordering::Relaxed) + 1 >= TICKS_PER_TIME_SLICE;
        if slice_is_over {
            self.mark_cpu_bound();
        }
        slice_is_over
    }

    /// Moves the call from the async threads to the thread pool. Call it before slow host work that cannot be
    /// interrupted.
    pub(crate) async fn move_to_pool(&self) {
        self.mark_cpu_bound();
        let mut yielded = false;
        poll_fn(|context| {
            if std::mem::replace(&mut yielded, true) {
                return Poll::Ready(());
            }
            context.waker().wake_by_ref();
            Poll::Pending
        })
        .await;
    }

    /// Ends the call from another task. If this is called more than once, the first reason is kept.
    pub(crate) fn stop(self: &Arc<Self>, reason: Stop) {
        self.stop.lock().get_or_insert(reason);
        self.wake_by_ref();
    }

    /// Whether the caller has stopped waiting for the call. The call may still be finishing a time slice in the pool.
    pub(crate) fn is_abandoned(&self) -> bool {
        self.abandoned.load(Ordering::Acquire)
    }

    pub(super) fn abandon_on_drop(&self) -> impl Drop {
        struct Guard<'a>(&'a CpuMeter);
        impl Drop for Guard<'_> {
            fn drop(&mut self) {
                self.0.abandoned.store(true, Ordering::Release);
            }
        }
        Guard(self)
    }

    pub(super) fn mark_cpu_bound(&self) {
        self.cpu_bound.store(true, Ordering::Relaxed);
    }

    pub(super) fn is_cpu_bound(&self) -> bool {
        self.cpu_bound.load(Ordering::Relaxed)
    }

    /// Adds `time` to the call's processor time and returns the total.
    pub(super) fn charge(&self, time: Duration) -> Duration {
        let nanos = u64::try_from(time.as_nanos()).unwrap_or(u64::MAX);
        Duration::from_nanos(self.cpu_nanos.fetch_add(nanos, Ordering::Relaxed).saturating_add(nanos))
    }

    /// Polls the call once on this thread, which runs the guest for at most one time slice.
    pub(super) fn poll<T>(self: &Arc<Self>, ticker: &Ticker, work: &mut BoxFuture<'_, T>) -> Result<Poll<T>, Stop> {
        self.check_stop()?;
        self.ticks.store(0, Ordering::Relaxed);
        let _running = ticker.keep_ticking();
        let waker = Waker::from(self.clone());
        // The caller drops the work on an error, so nothing sees the state that a panic left behind.
        let polled =
            catch_unwind(AssertUnwindSafe(|| work.as_mut().poll(&mut Context::from_waker(&waker)))).map_err(|_| {
                Stop::failed(Code::NODE_TRAPPED, "a host function failed; the server's log has the details")
            })?;
        self.check_stop()?;
        Ok(polled)
    }

    fn check_stop(&self) -> Result<(), Stop> {
        self.stop.lock().take().map_or(Ok(()), Err)
    }

    /// Returns whether the call has been woken, and clears that flag.
    pub(super) fn take_wake_up(&self) -> bool {
        self.woken.swap(false, Ordering::AcqRel)
    }

    pub(super) async fn woken(&self) {
        poll_fn(|context| {
            self.driver.register(context.waker());
            if self.take_wake_up() { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }
}

impl Wake for CpuMeter {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.woken.store(true, Ordering::Release);
        self.driver.wake();
    }
}
