//! Tracks which runs are queued or in memory, so that each has one driver and none misses a wake-up.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use runnel_sandbox::ComputeShare;
use runnel_storage::Ids;
use runnel_types::Timestamp;
use tokio::sync::{Notify, Semaphore};
use ulid::Ulid;

use super::waiters::ReplyWaiters;
use super::{BodyPermit, Tenant, TenantHandle};
use crate::Host;

/// How many of one tenant's runs may be starting at once, for each async thread. The threads serve tasks in order of
/// arrival, so this bounds how much of one tenant's flood another tenant's run finds ahead of it at each of its steps.
const STARTUP_PERMITS_PER_THREAD: usize = 32;
/// How many of one tenant's runs give up their run permits to wait for memory. Any more keep theirs, which stops
/// further runs from being loaded.
const MAX_MEMORY_WAITERS: usize = 256;

/// The part of a tenant that knows its unfinished runs in memory.
///
/// A commit that gives a run work leads to [`Runs::wake`], which queues the run with the scheduler. When its turn
/// comes, its driver takes a [`RunHandle`], through which later wake-ups reach it. A parked run is not here at all.
pub(crate) struct Runs {
    /// The HTTP callers that wait for the answers of these runs.
    pub(crate) waiters: Arc<ReplyWaiters>,
    /// A run holds a permit from when its driver starts until it ends, waits or proves slow.
    pub(crate) startup_permits: Semaphore,
    /// A run that has used up a time slice on an async thread needs a permit to queue for the next. There is one for
    /// each thread, so another tenant's task finds only a few such runs ahead of it, however many there are.
    pub(crate) yield_permits: Semaphore,
    /// A run holds a permit while it waits for memory without its run permit.
    pub(crate) memory_waiters: Semaphore,
    /// The tenant's share of the sandbox's processor time and instances.
    pub(crate) sandbox_share: ComputeShare,
    /// It is held while a component's file is read from the database and loaded.
    pub(crate) component_reads: tokio::sync::Mutex<()>,
    /// The runs that were started by retrying a whole flow's failures, and may still be queued or in memory.
    pub(crate) bulk_retries: tokio::sync::Mutex<Vec<Ulid>>,
    /// A queued run has `None`: it has no driver to wake yet, and loading it will read all that has happened.
    active: Mutex<HashMap<Ulid, Option<Arc<WakeSignal>>>>,
    /// The permits of those active runs that began with a large request.
    body_permits: Mutex<HashMap<Ulid, BodyPermit>>,
    ids: Mutex<Ids>,
}

impl Runs {
    pub(super) fn new(host: &Host) -> Self {
        let threads = tokio::runtime::Handle::current().metrics().num_workers();
        Self {
            waiters: Arc::default(),
            startup_permits: Semaphore::new(STARTUP_PERMITS_PER_THREAD * threads),
            yield_permits: Semaphore::new(threads),
            memory_waiters: Semaphore::new(MAX_MEMORY_WAITERS),
            sandbox_share: host.sandbox().new_compute_share(),
            component_reads: Default::default(),
            bulk_retries: Default::default(),
            active: Mutex::default(),
            body_permits: Mutex::default(),
            ids: Mutex::new(Ids::new(host.simulator.clone())),
        }
    }

    /// Makes the id of a new run.
    pub(crate) fn new_id(&self, now: Timestamp) -> Ulid {
        self.ids.lock().next(now)
    }

    /// Makes a run read its news from the database: it signals the run's driver, or queues the run if it has none.
    pub(crate) fn wake(tenant: &Arc<Tenant>, run: Ulid) {
        match tenant.runs.active.lock().entry(run) {
            Entry::Occupied(entry) => return entry.get().iter().for_each(|signal| signal.wake()),
            Entry::Vacant(entry) => entry.insert(None),
        };
        tenant.host.scheduler.enqueue(tenant.keep_open(), run);
    }

    /// Makes [`Self::wake`] treat a run as queued, so that only the caller can start it. Returns false if the run is
    /// already queued or in memory.
    pub(crate) fn hold(&self, run: Ulid) -> bool {
        match self.active.lock().entry(run) {
            Entry::Occupied(_) => return false,
            Entry::Vacant(entry) => entry.insert(None),
        };
        true
    }

    /// Whether a run is queued or in memory.
    pub(crate) fn contains(&self, run: Ulid) -> bool {
        self.active.lock().contains_key(&run)
    }

    /// Handles a run that was ended from outside or lost with a failed commit. Its driver is woken to find that out,
    /// and a run that has no driver yet is taken out of the queue.
    pub(super) fn interrupt(tenant: &Tenant, run: Ulid) {
        let state = tenant.runs.active.lock().get(&run).cloned();
        match state {
            Some(Some(signal)) => signal.wake(),
            Some(None) if tenant.host.scheduler.withdraw(tenant.id(), run) => tenant.runs.remove(run),
            _ => {}
        }
    }

    /// Keeps a request's body charged to the budget for as long as its run is queued or in memory.
    pub(crate) fn keep_body_permit(&self, run: Ulid, permit: BodyPermit) {
        let active = self.active.lock();
        if active.contains_key(&run) {
            self.body_permits.lock().entry(run).or_insert(permit);
        }
    }

    /// Wakes every driver, so that it finds the database closed, and tells the waiting callers that no answer comes.
    pub(crate) fn on_database_closed(&self) {
        // They are woken in the order of their ids, because a simulation must repeat exactly.
        BTreeMap::from_iter(self.active.lock().iter()).into_values().flatten().for_each(|signal| signal.wake());
        self.waiters.close();
    }

    fn remove(&self, run: Ulid) {
        let mut active = self.active.lock();
        active.remove(&run);
        self.body_permits.lock().remove(&run);
    }
}

impl Tenant {
    /// Runs a computation that is too long for an async thread, out of the tenant's share of processor time.
    /// [`Sandbox::compute`](runnel_sandbox::Sandbox::compute) has the rules.
    pub fn compute<T, W>(&self, work: W) -> impl Future<Output = T> + Send + use<T, W>
    where
        T: Send + 'static,
        W: FnOnce() -> T + Send + 'static,
    {
        self.host.sandbox().compute(&self.runs.sandbox_share, work)
    }
}

/// Tells a driver that the database has news for its run. The signal stays set until the driver clears it.
#[derive(Default)]
struct WakeSignal {
    is_set: AtomicBool,
    notify: Notify,
}

impl WakeSignal {
    fn wake(&self) {
        self.is_set.store(true, Ordering::SeqCst);
        self.notify.notify_one();
    }
}

/// Registers a task as the one driver of a run, and keeps the tenant open, until it is dropped.
pub(crate) struct RunHandle {
    tenant: TenantHandle,
    run: Ulid,
    signal: Arc<WakeSignal>,
}

impl RunHandle {
    pub(crate) fn register(tenant: TenantHandle, run: Ulid) -> Self {
        let signal = Arc::<WakeSignal>::default();
        tenant.runs.active.lock().insert(run, Some(signal.clone()));
        Self { tenant, run, signal }
    }

    pub(crate) fn tenant(&self) -> &Arc<Tenant> {
        &self.tenant
    }

    /// Clears the wake signal, and tells whether it was set.
    pub(crate) fn take_wake(&self) -> bool {
        self.signal.is_set.swap(false, Ordering::SeqCst)
    }

    /// Waits until the wake signal is set, without clearing it.
    pub(crate) async fn woken(&self) {
        while !self.signal.is_set.load(Ordering::SeqCst) {
            self.signal.notify.notified().await;
        }
    }
}

impl Drop for RunHandle {
    fn drop(&mut self) {
        self.tenant.runs.remove(self.run);
        self.tenant.lifecycle.touch(self.tenant.now());
        // A wake-up that came while this driver was ending must not be lost, so the run is queued for another.
        if self.take_wake() {
            Runs::wake(&self.tenant, self.run);
        }
    }
}
