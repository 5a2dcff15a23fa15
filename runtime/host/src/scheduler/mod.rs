//! Hands out the right to run. A run that waits gives it back, so parents never block their children.

mod lanes;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use lanes::{Admission, Lanes};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use ulid::Ulid;

use crate::{Tenant, driver};

pub(crate) struct Scheduler {
    lanes: Mutex<Lanes<Job>>,
    draining: AtomicBool,
    drained: Notify,
}

enum Job {
    /// A run that is only in the database.
    Load(Arc<Tenant>, Ulid),
    /// A run that stayed in memory while it waited.
    Resume(oneshot::Sender<Slot>),
}

/// The right to run, given back when dropped.
pub(crate) struct Slot {
    scheduler: Arc<Scheduler>,
    tenant: Ulid,
}

/// A place in the queue, held until the run that takes it is durable and so queues itself.
pub(crate) struct Reservation {
    scheduler: Arc<Scheduler>,
    tenant: Ulid,
}

pub(crate) enum Admitted {
    Now(Slot),
    Later(Reservation),
}

impl Scheduler {
    pub(crate) fn new(capacity: usize) -> Arc<Self> {
        Arc::new(Self {
            lanes: Mutex::new(Lanes::new(capacity)),
            draining: AtomicBool::new(false),
            drained: Notify::new(),
        })
    }

    pub(crate) fn set_limit(self: &Arc<Self>, tenant: Ulid, limit: u64) {
        self.change(|lanes| lanes.set_limit(tenant, usize::try_from(limit).unwrap_or(0)));
    }

    /// How many of a tenant's runs are in progress, and how many await their turn.
    pub(crate) fn load(&self, tenant: Ulid) -> (usize, usize) {
        self.lanes.lock().load(tenant)
    }

    /// Whether no run is in progress, in which case none is queued either.
    pub(crate) fn is_idle(&self) -> bool {
        self.lanes.lock().running() == 0
    }

    /// Admits a new run, unless `depth` runs are queued.
    pub(crate) fn admit(self: &Arc<Self>, tenant: Ulid, depth: usize, may_start: bool) -> Option<Admitted> {
        match self.lanes.lock().admit(tenant, depth, may_start) {
            Admission::Started => Some(Admitted::Now(Slot { scheduler: self.clone(), tenant })),
            Admission::Reserved => Some(Admitted::Later(Reservation { scheduler: self.clone(), tenant })),
            Admission::Full => None,
        }
    }

    /// Queues a stored run. It was admitted once, so no depth applies.
    pub(crate) fn enqueue(self: &Arc<Self>, tenant: Arc<Tenant>, execution: Ulid) {
        self.change(|lanes| lanes.enqueue(tenant.id(), Job::Load(tenant, execution)));
    }

    /// Takes a stored run out of the queue, and tells whether it was there.
    pub(crate) fn withdraw(&self, tenant: Ulid, execution: Ulid) -> bool {
        let job = self.lanes.lock().withdraw(tenant, |job| matches!(job, Job::Load(_, id) if *id == execution));
        job.is_some()
    }

    /// Waits for the tenant's turn.
    pub(crate) async fn acquire(self: &Arc<Self>, tenant: Ulid) -> Option<Slot> {
        let (sender, slot) = oneshot::channel();
        self.change(|lanes| lanes.enqueue(tenant, Job::Resume(sender)));
        slot.await.ok()
    }

    /// Starts nothing more, and waits until nothing runs.
    pub(crate) async fn drain(&self) {
        self.draining.store(true, Ordering::SeqCst);
        while self.lanes.lock().running() > 0 {
            self.drained.notified().await;
        }
    }

    /// Changes the lanes, then starts whatever that has made room for.
    fn change(self: &Arc<Self>, change: impl FnOnce(&mut Lanes<Job>)) {
        let mut lanes = self.lanes.lock();
        change(&mut lanes);
        if self.draining.load(Ordering::SeqCst) {
            return self.drained.notify_one();
        }
        let started: Vec<_> = std::iter::from_fn(|| lanes.start_next()).collect();
        drop(lanes);
        for (tenant, job) in started {
            let slot = Slot { scheduler: self.clone(), tenant };
            match job {
                Job::Load(tenant, execution) => driver::spawn_stored(tenant, execution, slot),
                Job::Resume(sender) => drop(sender.send(slot)),
            }
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.scheduler.change(|lanes| lanes.release(self.tenant));
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.scheduler.lanes.lock().unreserve(self.tenant);
    }
}
