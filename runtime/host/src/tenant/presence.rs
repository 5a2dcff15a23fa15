//! Which runs are queued or in memory, so that each has one driver and none misses a wake-up.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use tokio::sync::Notify;
use ulid::Ulid;

use super::Tenant;

/// A queued run has no bell yet. It needs none, since loading it reads all that has happened.
#[derive(Default)]
pub(super) struct Runs(Mutex<HashMap<Ulid, Option<Arc<Bell>>>>);

#[derive(Default)]
struct Bell {
    rung: AtomicBool,
    notify: Notify,
}

/// A driver's claim on its run, given up when dropped.
pub(crate) struct Presence {
    tenant: Arc<Tenant>,
    execution: Ulid,
    bell: Arc<Bell>,
}

impl Tenant {
    /// Has the run look at the database: by its driver if it has one, else in its turn.
    pub(crate) fn wake(self: &Arc<Self>, execution: Ulid) {
        match self.runs.0.lock().entry(execution) {
            Entry::Occupied(entry) => return entry.get().iter().for_each(|bell| bell.ring()),
            Entry::Vacant(entry) => entry.insert(None),
        };
        self.host.scheduler.enqueue(self.clone(), execution);
    }

    /// Has a run's driver find out that it is out of date, or takes the run out of the queue.
    pub(super) fn stop(&self, execution: Ulid) {
        let presence = self.runs.0.lock().get(&execution).cloned();
        match presence {
            Some(Some(bell)) => bell.ring(),
            Some(None) if self.host.scheduler.withdraw(self.id(), execution) => {
                drop(self.runs.0.lock().remove(&execution))
            }
            _ => {}
        }
    }
}

impl Bell {
    fn ring(&self) {
        self.rung.store(true, Ordering::SeqCst);
        self.notify.notify_one();
    }
}

impl Presence {
    pub(crate) fn claim(tenant: Arc<Tenant>, execution: Ulid) -> Self {
        let bell = Arc::<Bell>::default();
        tenant.runs.0.lock().insert(execution, Some(bell.clone()));
        Self { tenant, execution, bell }
    }

    /// Whether the run has been woken since this was last asked.
    pub(crate) fn take_wake(&self) -> bool {
        self.bell.rung.swap(false, Ordering::SeqCst)
    }

    /// Waits until [`Self::take_wake`] would say yes.
    pub(crate) async fn woken(&self) {
        while !self.bell.rung.load(Ordering::SeqCst) {
            self.bell.notify.notified().await;
        }
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        self.tenant.runs.0.lock().remove(&self.execution);
        self.tenant.upkeep.touch();
        // A wake-up that came as the driver was leaving is passed on to the next.
        if self.take_wake() {
            self.tenant.wake(self.execution);
        }
    }
}
