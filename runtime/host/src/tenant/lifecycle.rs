//! The life of an open tenant, as an explicit state.
//!
//! ```text
//! Open --(idle, or evicted)--------------------------> Closed
//! Open --(to be moved or restored)--> Draining ------> Closed
//! Open --(deleted, lease lost, or server stopping)---> Closed
//! ```
//!
//! The host's registry makes every transition. A closed tenant is never opened again: the registry makes a new one.

use std::ops::Deref;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use parking_lot::Mutex;
use runnel_types::Timestamp;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::Tenant;

/// Where a tenant is in its life, and how much work is keeping it open.
pub(crate) struct Lifecycle {
    state: Mutex<State>,
    /// Tells the tenant's own tasks and streams to end. It is cancelled when the tenant leaves [`Phase::Open`], and
    /// when the server begins to stop.
    pub(crate) closing: CancellationToken,
    drained: Notify,
    last_used: AtomicI64,
}

struct State {
    phase: Phase,
    /// The number of [`TenantHandle`]s.
    in_progress: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// The tenant is in the registry and takes new work.
    Open,
    /// The tenant has left the registry, and the work in progress is given time to end.
    Draining,
    /// The database is being closed or is closed. Any work that is left fails when it next uses the database.
    Closed,
}

impl Lifecycle {
    pub(super) fn new(closing: CancellationToken, now: Timestamp) -> Self {
        let state = Mutex::new(State { phase: Phase::Open, in_progress: 0 });
        Self { state, closing, drained: Notify::new(), last_used: now.into() }
    }

    /// Records that the tenant was used, which postpones closing it as idle.
    pub(crate) fn touch(&self, now: Timestamp) {
        self.last_used.store(now, Ordering::Relaxed);
    }

    pub(crate) fn last_used(&self) -> Timestamp {
        self.last_used.load(Ordering::Relaxed)
    }

    /// Whether the tenant is open and has no work in progress.
    pub(crate) fn is_idle(&self) -> bool {
        self.state.lock().is_idle()
    }

    /// Moves an idle tenant to `Closed`, and tells whether it did.
    pub(crate) fn close_if_idle(&self) -> bool {
        let mut state = self.state.lock();
        let is_idle = state.is_idle();
        if is_idle {
            state.phase = Phase::Closed;
            self.closing.cancel();
        }
        is_idle
    }

    /// Moves the tenant to `Draining`, and waits until no work is in progress. The caller bounds the wait.
    pub(crate) async fn drain(&self) {
        let mut drained = pin!(self.drained.notified());
        drained.as_mut().enable();
        let is_busy = {
            let mut state = self.state.lock();
            state.phase = Phase::Draining;
            state.in_progress > 0
        };
        self.closing.cancel();
        if is_busy {
            drained.await;
        }
    }

    /// Moves the tenant to `Closed`, whatever is in progress.
    pub(crate) fn close(&self) {
        self.state.lock().phase = Phase::Closed;
        self.closing.cancel();
    }

    fn begin_work(&self) {
        self.state.lock().in_progress += 1;
    }

    fn end_work(&self) {
        let mut state = self.state.lock();
        state.in_progress -= 1;
        if state.in_progress == 0 && state.phase == Phase::Draining {
            self.drained.notify_waiters();
        }
    }
}

impl State {
    fn is_idle(&self) -> bool {
        self.phase == Phase::Open && self.in_progress == 0
    }
}

/// Keeps a tenant open for one piece of work: a request, a queued or running run, a stream, or a background task.
///
/// Only handles count. A plain `Arc<Tenant>` keeps the memory alive, but does not stop the tenant from being closed.
pub struct TenantHandle(Arc<Tenant>);

impl TenantHandle {
    pub(super) fn new(tenant: Arc<Tenant>) -> Self {
        tenant.lifecycle.begin_work();
        Self(tenant)
    }
}

impl Deref for TenantHandle {
    type Target = Arc<Tenant>;

    fn deref(&self) -> &Arc<Tenant> {
        &self.0
    }
}

impl Drop for TenantHandle {
    fn drop(&mut self) {
        self.0.lifecycle.end_work();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_tenant_is_closed_as_idle_only_without_work_and_only_once() {
        let lifecycle = Lifecycle::new(CancellationToken::new(), 0);
        lifecycle.begin_work();
        assert!(!lifecycle.close_if_idle());
        assert!(!lifecycle.closing.is_cancelled());
        lifecycle.end_work();
        assert!(lifecycle.close_if_idle());
        assert!(lifecycle.closing.is_cancelled());
        assert!(!lifecycle.close_if_idle());
    }

    #[test]
    fn draining_ends_with_the_last_piece_of_work() {
        let lifecycle = Lifecycle::new(CancellationToken::new(), 0);
        lifecycle.begin_work();
        lifecycle.begin_work();
        let mut draining = pin!(lifecycle.drain());
        assert_eq!(draining.as_mut().now_or_never(), None);
        assert!(lifecycle.closing.is_cancelled());
        lifecycle.end_work();
        assert_eq!(draining.as_mut().now_or_never(), None);
        lifecycle.end_work();
        assert_eq!(draining.now_or_never(), Some(()));
        assert!(!lifecycle.is_idle());
    }
}
