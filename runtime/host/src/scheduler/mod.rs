//! Hands out the permits that runs need in order to execute. A run that waits releases its permit, so parents never
//! block their children. A run whose nodes all wait for the network keeps its permit, but counts only against its
//! tenant's own limit, so that slow services cannot keep the server's other runs from starting.

mod fair_queue;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use fair_queue::{Decision, FairQueue};
use parking_lot::Mutex;
use runnel_types::{KIB, LimitReporter, LimitWait};
use tokio::sync::{Notify, oneshot};
use ulid::Ulid;

use crate::{Tenant, TenantHandle, driver};

/// A tenant may have one run that waits for the network for each this many bytes of the memory budget. Such a run stays
/// in memory and takes a small part of this, so the runs leave room for their nodes.
const BUDGET_BYTES_PER_WAITING_RUN: usize = 192 * KIB;

/// Limits how many runs are in progress, on the server and for each tenant, and queues the rest.
///
/// Intake calls [`Scheduler::admit`] for a new run, and a stored run that has work comes through [`Scheduler::enqueue`].
/// Whenever a [`RunPermit`] is dropped, the scheduler starts the driver of the next queued run.
pub(crate) struct Scheduler {
    queue: Mutex<FairQueue<Queued>>,
    draining: AtomicBool,
    drained: Notify,
}

/// A job, and the report of its wait if it could not start at once.
type Queued = (Job, Option<LimitWait>);

enum Job {
    /// A run that is only in the database.
    Load(TenantHandle, Ulid),
    /// A run that stayed in memory while it waited.
    Resume(oneshot::Sender<RunPermit>),
}

/// Allows one run to execute. Dropping the permit lets the next run start.
pub(crate) struct RunPermit {
    scheduler: Arc<Scheduler>,
    tenant: Ulid,
    is_waiting: bool,
}

/// A reserved place in the queue. It is held until the new run is durable, because that commit queues the run itself.
pub(crate) struct Reservation {
    scheduler: Arc<Scheduler>,
    tenant: Ulid,
}

/// Keeps the scheduler from starting runs until it is dropped.
pub(crate) struct Pause(Arc<Scheduler>);

/// What a new run is given when it is admitted.
pub(crate) enum Admitted {
    Now(RunPermit),
    Later(Reservation),
}

impl Scheduler {
    pub(crate) fn new(capacity: usize, budget_bytes: usize) -> Arc<Self> {
        Arc::new(Self {
            queue: Mutex::new(FairQueue::new(capacity, budget_bytes / BUDGET_BYTES_PER_WAITING_RUN)),
            draining: AtomicBool::new(false),
            drained: Notify::new(),
        })
    }

    pub(crate) fn set_limit(self: &Arc<Self>, tenant: Ulid, limit: u64) {
        self.change(|queue| queue.set_limit(tenant, usize::try_from(limit).unwrap_or(0)));
    }

    /// How many of a tenant's runs are in progress, and how many await their turn.
    pub(crate) fn load(&self, tenant: Ulid) -> (usize, usize) {
        self.queue.lock().load(tenant)
    }

    /// Whether no run is in progress. Unless the scheduler is paused, none is then queued either.
    pub(crate) fn is_idle(&self) -> bool {
        self.queue.lock().in_progress() == 0
    }

    /// Admits a new run, unless `depth` runs are queued.
    pub(crate) fn admit(self: &Arc<Self>, tenant: Ulid, depth: usize, may_start: bool) -> Option<Admitted> {
        match self.queue.lock().admit(tenant, depth, may_start) {
            Decision::Started => Some(Admitted::Now(self.permit(tenant))),
            Decision::Reserved => Some(Admitted::Later(Reservation { scheduler: self.clone(), tenant })),
            Decision::Full => None,
        }
    }

    /// Queues a stored run. The limit on the queue's depth does not apply, because the run cannot be refused any more.
    pub(crate) fn enqueue(self: &Arc<Self>, tenant: TenantHandle, run: Ulid) {
        let (id, reporter) = (tenant.id(), tenant.memory.reporter().clone());
        self.push(id, &reporter, Job::Load(tenant, run));
    }

    /// Takes a stored run out of the queue, and tells whether it was there.
    pub(crate) fn withdraw(&self, tenant: Ulid, run: Ulid) -> bool {
        let job = self.queue.lock().withdraw(tenant, |(job, _)| matches!(job, Job::Load(_, id) if *id == run));
        job.is_some()
    }

    /// Waits for a permit, in the same queue as stored runs.
    pub(crate) async fn acquire(self: &Arc<Self>, tenant: &Tenant) -> Option<RunPermit> {
        let (sender, permit) = oneshot::channel();
        self.push(tenant.id(), tenant.memory.reporter(), Job::Resume(sender));
        permit.await.ok()
    }

    /// Makes all runs queue up instead of starting. Runs that are in progress go on.
    pub(crate) fn pause(self: &Arc<Self>) -> Pause {
        self.queue.lock().pauses += 1;
        Pause(self.clone())
    }

    /// Starts a stored run if no other is in progress, even during a pause, and tells whether it did.
    pub(crate) fn start_if_idle(self: &Arc<Self>, tenant: TenantHandle, run: Ulid) -> bool {
        let id = tenant.id();
        let is_started = self.queue.lock().start_if_idle(id);
        if is_started {
            driver::spawn_stored(tenant, run, self.permit(id));
        }
        is_started
    }

    /// Starts nothing more, and waits until nothing runs.
    pub(crate) async fn drain(&self) {
        self.draining.store(true, Ordering::SeqCst);
        while self.queue.lock().in_progress() > 0 {
            self.drained.notified().await;
        }
    }

    fn permit(self: &Arc<Self>, tenant: Ulid) -> RunPermit {
        RunPermit { scheduler: self.clone(), tenant, is_waiting: false }
    }

    /// Queues a job, and reports the limit that makes it wait, if there is one.
    fn push(self: &Arc<Self>, tenant: Ulid, reporter: &LimitReporter, job: Job) {
        self.change(|queue| {
            let wait = queue.reached_limit(tenant).map(|limit| reporter.begin_wait(limit));
            queue.enqueue(tenant, (job, wait));
        });
    }

    /// Changes the queue, and then starts whatever the change has made room for.
    fn change(self: &Arc<Self>, change: impl FnOnce(&mut FairQueue<Queued>)) {
        let mut queue = self.queue.lock();
        change(&mut queue);
        if self.draining.load(Ordering::SeqCst) {
            return self.drained.notify_one();
        }
        let started: Vec<_> = std::iter::from_fn(|| queue.start_next()).collect();
        drop(queue);
        for (tenant, (job, _wait)) in started {
            let permit = self.permit(tenant);
            match job {
                Job::Load(tenant, run) => driver::spawn_stored(tenant, run, permit),
                Job::Resume(sender) => drop(sender.send(permit)),
            }
        }
    }
}

impl RunPermit {
    /// Records whether all of the run's nodes are waiting for the network. A run that stops waiting goes on at once,
    /// even if that exceeds the server's limit for a moment. If it had to queue, it could hold memory that the runs
    /// ahead of it are waiting for.
    pub(crate) fn set_waiting(&mut self, is_waiting: bool) {
        if std::mem::replace(&mut self.is_waiting, is_waiting) != is_waiting {
            self.scheduler.change(|queue| queue.set_waiting(self.tenant, is_waiting));
        }
    }
}

impl Drop for RunPermit {
    fn drop(&mut self) {
        self.set_waiting(false);
        self.scheduler.change(|queue| queue.release(self.tenant));
    }
}

impl Drop for Pause {
    fn drop(&mut self) {
        self.0.change(|queue| queue.pauses -= 1);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.scheduler.queue.lock().unreserve(self.tenant);
    }
}
