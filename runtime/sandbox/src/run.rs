//! What the calls of one run share: their memory scope, and the order in which they get slots and memory.
//!
//! The calls of a wide loop could together fill the run's scope and then all need more. To prevent that, a call may
//! grow only while it leaves a margin of the scope unused. One call at a time has *priority*, which lets it use the
//! margin until it ends, and the others wait for it. So a run fails only if its state and a single call do not fit.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Duration;

use futures_util::FutureExt;
use runnel_types::LimitReporter;
use runnel_types::memory::{MemoryAccount, MemoryReservation, MemoryScope, OutOfMemory};
use tokio::sync::{Mutex, Notify};

use crate::ComputeShare;
use crate::call::Stop;
use crate::instance::Instance;
use crate::sandbox::Runtime;
use crate::slots::{Claim, SlotPermit};

/// The name under which a call's wait for the other calls of its run is reported.
const MEMORY_LIMIT: &str = "max_memory";
/// How often a run that waits for a slot checks whether it has been given the overdraft meanwhile.
const OVERDRAFT_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// The sandbox's state for one run. [`Instances`](crate::Instances) creates it, and starts each call through
/// [`Self::admit`] or, if the call has an idle instance, through [`Self::begin_call`].
pub(crate) struct RunState {
    pub id: u64,
    pub runtime: Arc<Runtime>,
    pub tenant: ComputeShare,
    pub scope: MemoryScope,
    account: MemoryAccount,
    /// The part of the scope that only the call with priority may use.
    margin: usize,
    /// The bytes that calls have been allowed to add to the scope, but are still waiting for.
    promised: AtomicUsize,
    is_priority_taken: AtomicBool,
    /// The number of calls that have a slot.
    active_calls: AtomicUsize,
    /// The number of calls that wait for another call of the run to end.
    blocked_calls: AtomicUsize,
    /// The number of calls that hold or await a waiting slot.
    waiting_calls: AtomicUsize,
    call_ended: Notify,
    /// Calls get their slots and first memory one after another, so that a wide loop does not fill slots with calls
    /// that wait for memory. The first queue is for local slots and the second for waiting slots.
    admission: [Mutex<()>; 2],
}

/// One call's access to its run's memory. Dropping it tells the run's other calls that the call has ended.
pub(crate) struct CallMemory {
    pub run: Arc<RunState>,
    has_priority: AtomicBool,
}

/// Counts a call among its run's waiting calls until it is dropped.
pub(crate) struct WaitingCall(Arc<RunState>);

/// What a call needs in order to create an instance.
pub(crate) struct Admitted {
    pub slot: SlotPermit,
    pub reservation: MemoryReservation,
    pub memory: Arc<CallMemory>,
}

impl RunState {
    pub(crate) fn new(runtime: Arc<Runtime>, tenant: ComputeShare, scope: MemoryScope) -> Arc<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let (account, limits) = (scope.account(), &runtime.limits);
        let largest_call = limits.memory_bytes.saturating_add(limits.host_bytes).saturating_mul(2);
        Arc::new(Self {
            id: NEXT_ID.fetch_add(1, Relaxed),
            margin: largest_call.min(account.scope_limit() / 2),
            runtime,
            tenant,
            scope,
            account,
            promised: AtomicUsize::new(0),
            is_priority_taken: AtomicBool::new(false),
            active_calls: AtomicUsize::new(0),
            blocked_calls: AtomicUsize::new(0),
            waiting_calls: AtomicUsize::new(0),
            call_ended: Notify::new(),
            admission: Default::default(),
        })
    }

    pub(crate) fn reporter(&self) -> &LimitReporter {
        self.account.reporter()
    }

    /// Waits until the run may create an instance for `node` that has `slots` memories and is charged `bytes` at first.
    pub(crate) async fn admit(
        self: &Arc<Self>,
        node: u64,
        may_wait: bool,
        slots: u32,
        bytes: usize,
    ) -> Result<Admitted, Stop> {
        let _turn = self.admission[usize::from(may_wait)].lock().await;
        let mut cost = slots as usize;
        if may_wait {
            cost = self.runtime.slots.waiting_cost(slots, bytes);
            // Such calls stop short of the margin, so that they do not keep priority from the run's quick calls.
            let wanted = bytes.saturating_add(self.margin / 4);
            self.block_until(|| self.active_calls.load(SeqCst) == 0 || self.leaves_margin(wanted)).await;
        }
        let claim = Claim { tenant: self.tenant.id(), node, cost };
        let slot = match self.runtime.slots.of(may_wait).try_acquire(claim) {
            Some(slot) => slot,
            None => Box::pin(self.wait_for_slot(may_wait, claim)).await,
        };
        let (memory, mut reservation) = (self.begin_call(), self.scope.reservation());
        memory.resize(&mut reservation, bytes).await?;
        Ok(Admitted { slot, reservation, memory })
    }

    async fn wait_for_slot(&self, may_wait: bool, claim: Claim) -> SlotPermit {
        if !may_wait {
            self.runtime.slots.shared.evict(None);
        }
        let limiter = self.runtime.slots.of(may_wait);
        let mut queued = pin!(limiter.acquire(claim, self.reporter()));
        loop {
            if let Ok(slot) = tokio::time::timeout(OVERDRAFT_CHECK_INTERVAL, &mut queued).await {
                return slot;
            }
            // The calls in the slots may all be waiting for the overdraft that this run holds. Only one run at a time
            // holds it, so the limit is exceeded by very little.
            if self.scope.is_overdrawn() && self.active_calls.load(SeqCst) == 0 {
                return limiter.force_acquire(claim);
            }
        }
    }

    /// Counts a call that has a slot.
    pub(crate) fn begin_call(self: &Arc<Self>) -> Arc<CallMemory> {
        self.active_calls.fetch_add(1, SeqCst);
        Arc::new(CallMemory { run: self.clone(), has_priority: AtomicBool::new(false) })
    }

    pub(crate) fn begin_waiting(self: &Arc<Self>) -> WaitingCall {
        self.waiting_calls.fetch_add(1, Relaxed);
        WaitingCall(self.clone())
    }

    pub(crate) fn waiting_calls(&self) -> usize {
        self.waiting_calls.load(Relaxed)
    }

    /// Keeps an instance for the run's next call, unless memory is scarce for the run or its tenant.
    pub(crate) fn keep_idle(&self, may_wait: bool, mut instance: Instance) {
        let bytes = instance.host().memory.reserved();
        let is_affordable = self.blocked_calls.load(SeqCst) == 0
            && !self.scope.is_overdrawn()
            && self.leaves_margin(bytes)
            && self.account.has_room(bytes);
        if is_affordable {
            self.runtime.slots.of(may_wait).keep_idle(self.tenant.id(), self.id, instance);
        }
    }

    /// Gives up the run's idle instances, and leaves those that may serve other runs to its tenant.
    pub(crate) fn release_idle(&self) {
        let (slots, tenant) = (&self.runtime.slots, self.tenant.id());
        drop(slots.waiting.remove_idle(tenant, self.id));
        for mut instance in slots.local.remove_idle(tenant, self.id) {
            let bytes = instance.host().memory.reserved();
            if instance.may_serve_other_runs() && !slots.local.is_contended() && self.account.has_room(bytes) {
                let mut reservation = self.account.reservation();
                reservation.force_resize(bytes);
                instance.host().memory.replace_reservation(reservation);
                slots.shared.keep(tenant, instance, bytes);
            }
        }
    }

    /// Takes over an instance that another run of the tenant has left, if there is one and the run has room for it.
    pub(crate) fn adopt_shared(self: &Arc<Self>) -> Option<Instance> {
        let mut instance = self.runtime.slots.shared.take(self.tenant.id())?;
        let host = instance.host();
        let bytes = host.memory.reserved();
        if !self.leaves_margin(bytes) || self.blocked_calls.load(SeqCst) > 0 {
            return None;
        }
        // The tenant is charged for these bytes already.
        let mut reservation = self.scope.reservation();
        reservation.force_resize(bytes);
        host.memory.replace_reservation(reservation);
        host.run = self.clone();
        Some(instance)
    }

    pub(crate) fn discard_idle(&self) {
        self.runtime.slots.discard_idle(self.tenant.id(), self.id);
    }

    fn leaves_margin(&self, bytes: usize) -> bool {
        self.scope.headroom() >= bytes.saturating_add(self.promised.load(Relaxed)).saturating_add(self.margin)
    }

    /// Waits until `may_go_on` holds. It is asked again whenever a call of the run ends.
    async fn block_until(&self, may_go_on: impl Fn() -> bool) {
        if may_go_on() {
            return;
        }
        let _blocked = Counted::new(&self.blocked_calls, 1);
        let mut reported = None;
        loop {
            // This is made before the check, so that the end of a call between the check and the wait is not missed.
            let call_ended = self.call_ended.notified();
            self.discard_idle();
            if may_go_on() {
                return;
            }
            reported.get_or_insert_with(|| self.reporter().begin_wait(MEMORY_LIMIT));
            call_ended.await;
        }
    }
}

impl CallMemory {
    /// Changes the size of one of the call's reservations. Growth waits for room in the run and then in the tenant.
    pub(crate) async fn resize(&self, reservation: &mut MemoryReservation, bytes: usize) -> Result<(), Stop> {
        let (run, more) = (&*self.run, bytes.saturating_sub(reservation.bytes()));
        if more == 0 {
            reservation.force_resize(bytes);
            return Ok(());
        }
        if !run.leaves_margin(more) {
            run.discard_idle();
            Box::pin(run.block_until(|| run.leaves_margin(more) || self.take_priority())).await;
        }
        let _promised = Counted::new(&run.promised, more);
        let mut resized = pin!(reservation.resize(bytes));
        let outcome = match resized.as_mut().now_or_never() {
            Some(outcome) => outcome,
            None => {
                run.runtime.give_way(&run.tenant, &run.account, more);
                resized.await
            }
        };
        outcome.map_err(|refusal: OutOfMemory| Stop::Failed(refusal.for_run()))
    }

    fn take_priority(&self) -> bool {
        if !self.run.is_priority_taken.swap(true, SeqCst) {
            self.has_priority.store(true, SeqCst);
        }
        self.has_priority.load(SeqCst)
    }
}

impl Drop for CallMemory {
    fn drop(&mut self) {
        self.run.active_calls.fetch_sub(1, SeqCst);
        if *self.has_priority.get_mut() {
            self.run.is_priority_taken.store(false, SeqCst);
        }
        if self.run.blocked_calls.load(SeqCst) > 0 {
            self.run.call_ended.notify_waiters();
        }
    }
}

impl Drop for WaitingCall {
    fn drop(&mut self) {
        self.0.waiting_calls.fetch_sub(1, Relaxed);
    }
}

/// Adds an amount to a counter until it is dropped.
struct Counted<'a>(&'a AtomicUsize, usize);

impl<'a> Counted<'a> {
    fn new(counter: &'a AtomicUsize, amount: usize) -> Self {
        counter.fetch_add(amount, SeqCst);
        Self(counter, amount)
    }
}

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, SeqCst);
    }
}
