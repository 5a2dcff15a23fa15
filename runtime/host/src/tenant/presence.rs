//! Which runs are queued or in memory, so that each has one driver and none misses a wake-up.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use tokio::sync::Notify;
use ulid::Ulid;

use super::Tenant;
use crate::Share;

/// A queued run has no bell yet. It needs none, since loading it reads all that has happened.
#[derive(Default)]
pub(super) struct Runs {
    present: Mutex<HashMap<Ulid, Option<Arc<Bell>>>>,
    /// For those among them that began with a large request.
    shares: Mutex<HashMap<Ulid, Share>>,
}

impl Runs {
    fn remove(&self, execution: Ulid) {
        let mut present = self.present.lock();
        present.remove(&execution);
        self.shares.lock().remove(&execution);
    }
}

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
        match self.runs.present.lock().entry(execution) {
            Entry::Occupied(entry) => return entry.get().iter().for_each(|bell| bell.ring()),
            Entry::Vacant(entry) => entry.insert(None),
        };
        self.host.scheduler.enqueue(self.clone(), execution);
    }

    /// Keeps a request's share of the budget for as long as its run is queued or in memory.
    pub(crate) fn keep_share(&self, execution: Ulid, share: Share) {
        let present = self.runs.present.lock();
        if present.contains_key(&execution) {
            self.runs.shares.lock().entry(execution).or_insert(share);
        }
    }

    /// Has a run's driver find out that it is out of date, or takes the run out of the queue.
    pub(super) fn stop(&self, execution: Ulid) {
        let presence = self.runs.present.lock().get(&execution).cloned();
        match presence {
            Some(Some(bell)) => bell.ring(),
            Some(None) if self.host.scheduler.withdraw(self.id(), execution) => self.runs.remove(execution),
            _ => {}
        }
    }
}

impl Runs {
    pub(super) fn ring_all(&self) {
        self.present.lock().values().flatten().for_each(|bell| bell.ring());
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
        tenant.runs.present.lock().insert(execution, Some(bell.clone()));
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
        self.tenant.runs.remove(self.execution);
        self.tenant.upkeep.touch(self.tenant.now());
        // A wake-up that came as the driver was leaving is passed on to the next.
        if self.take_wake() {
            self.tenant.wake(self.execution);
        }
    }
}
