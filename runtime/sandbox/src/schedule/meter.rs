//! The link between one call and whoever is polling it.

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

/// Epoch checks in one poll after which the guest yields. The first may only mean that it had been waiting or its
/// thread was preempted, so it takes three to show two whole ticks of work.
const TICKS_PER_TURN: u32 = 3;

/// One call's use of the processor. It is also the call's waker, so no wake-up is lost while the call changes thread.
#[derive(Default)]
pub(crate) struct Meter {
    ticks: AtomicU32,
    cpu_nanos: AtomicU64,
    busy: AtomicBool,
    abandoned: AtomicBool,
    woken: AtomicBool,
    driver: AtomicWaker,
    stop: Mutex<Option<Stop>>,
}

impl Meter {
    /// Notes that the guest saw a new epoch, and tells whether it must yield.
    pub(crate) fn tick(&self) -> bool {
        let turn_is_over = self.ticks.fetch_add(1, Ordering::Relaxed) + 1 >= TICKS_PER_TURN;
        if turn_is_over {
            self.mark_busy();
        }
        turn_is_over
    }

    /// Moves the call off the async threads, ahead of host work that cannot be interrupted.
    pub(crate) async fn step_aside(&self) {
        self.mark_busy();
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

    /// Ends the call from another task. The first reason given wins.
    pub(crate) fn stop(self: &Arc<Self>, reason: Stop) {
        self.stop.lock().get_or_insert(reason);
        self.wake_by_ref();
    }

    /// Whether nobody waits for the call any more. It may be finishing its turn in the pool.
    pub(crate) fn is_abandoned(&self) -> bool {
        self.abandoned.load(Ordering::Acquire)
    }

    pub(super) fn abandon_on_drop(&self) -> impl Drop {
        struct Guard<'a>(&'a Meter);
        impl Drop for Guard<'_> {
            fn drop(&mut self) {
                self.0.abandoned.store(true, Ordering::Release);
            }
        }
        Guard(self)
    }

    pub(super) fn mark_busy(&self) {
        self.busy.store(true, Ordering::Relaxed);
    }

    pub(super) fn is_busy(&self) -> bool {
        self.busy.load(Ordering::Relaxed)
    }

    /// Adds processor time and gives the total.
    pub(super) fn charge(&self, time: Duration) -> Duration {
        let nanos = u64::try_from(time.as_nanos()).unwrap_or(u64::MAX);
        Duration::from_nanos(self.cpu_nanos.fetch_add(nanos, Ordering::Relaxed).saturating_add(nanos))
    }

    /// Gives the call one turn on this thread.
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

    /// Whether the call has been woken since this was last asked.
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

impl Wake for Meter {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.woken.store(true, Ordering::Release);
        self.driver.wake();
    }
}
