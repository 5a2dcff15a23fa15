//! Closes idle connections when new ones need their room.
//!
//! A client can open connections and send nothing, without a key and without naming a tenant. So once all permits are
//! taken, the connections that have been without a request for longest make way.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

/// A connection has this long to send its request before it counts as idle.
const MIN_IDLE: Duration = Duration::from_secs(2);
/// Finding the idle connections means looking at all of them, so one search closes up to one in this many.
const BATCH_DIVISOR: usize = 16;

/// All open connections. The accept loop registers each, and calls [`Self::evict`] while it lacks a permit.
pub(super) struct OpenConnections {
    started: Instant,
    all: Mutex<HashMap<usize, Arc<Activity>>>,
}

/// Whether one connection is in use.
pub(crate) struct Activity {
    started: Instant,
    /// The number of [`InUse`] guards.
    users: AtomicUsize,
    /// When the connection was last in use, in milliseconds after `started`.
    idle_since: AtomicU64,
    evicted: Notify,
}

/// Keeps a connection from being closed as idle while a request is handled or its response is being sent.
pub(crate) struct InUse(Arc<Activity>);

/// A connection's entry among the [`OpenConnections`], which is removed when this is dropped.
pub(super) struct Registration {
    open: Arc<OpenConnections>,
    pub(super) activity: Arc<Activity>,
}

impl OpenConnections {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self { started: Instant::now(), all: Mutex::default() })
    }

    pub(super) fn register(self: &Arc<Self>) -> Registration {
        let (users, idle_since, evicted) = Default::default();
        let activity = Arc::new(Activity { started: self.started, users, idle_since, evicted });
        activity.touch();
        self.all.lock().insert(Arc::as_ptr(&activity).addr(), activity.clone());
        Registration { open: self.clone(), activity }
    }

    /// Tells the connections that have been idle for longest to close.
    pub(super) fn evict(&self) {
        let all = self.all.lock();
        let mut idle: Vec<_> = all.values().filter_map(|activity| Some((activity.idle_time()?, activity))).collect();
        idle.sort_unstable_by_key(|(time, _)| std::cmp::Reverse(*time));
        idle.iter().take(all.len().div_ceil(BATCH_DIVISOR)).for_each(|(_, activity)| activity.evicted.notify_one());
    }
}

impl Activity {
    pub(super) fn begin_use(self: &Arc<Self>) -> InUse {
        self.users.fetch_add(1, Ordering::Relaxed);
        InUse(self.clone())
    }

    /// Waits until the connection has been told to close, and is still idle.
    pub(super) async fn evicted(&self) {
        loop {
            self.evicted.notified().await;
            if self.idle_time().is_some() {
                return;
            }
        }
    }

    /// How long the connection has been without a request, if that is long enough to close it.
    fn idle_time(&self) -> Option<Duration> {
        let since = Duration::from_millis(self.idle_since.load(Ordering::Relaxed));
        let time = self.started.elapsed().saturating_sub(since);
        (self.users.load(Ordering::Relaxed) == 0 && time >= MIN_IDLE).then_some(time)
    }

    fn touch(&self) {
        self.idle_since.store(self.started.elapsed().as_millis() as u64, Ordering::Relaxed);
    }
}

impl Drop for InUse {
    fn drop(&mut self) {
        self.0.touch();
        self.0.users.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.open.all.lock().remove(&Arc::as_ptr(&self.activity).addr());
    }
}
