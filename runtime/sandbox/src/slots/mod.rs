//! Limits how many instances exist, in two separate sets of slots.
//!
//! A call that may use the network takes a *waiting* slot, and every other call takes a *local* slot. So however many
//! calls wait for slow services, the others find their slots free. A call with a local slot that turns out to wait,
//! for example because it sleeps, exchanges its slot for a waiting one.
//!
//! Waiting slots are measured in bytes, and together make up a fixed part of the memory budget. So waiting calls also
//! leave memory for other work, in their own tenant and in others.

mod limiter;
mod shared;

use std::sync::Arc;

pub(crate) use limiter::{Claim, InstanceLimiter, SlotPermit};
use runnel_types::KIB;
use rustix::process::{Resource, getrlimit};
use shared::SharedInstances;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::NodeLimits;
use crate::engine::MAX_MEMORIES;

/// The name under which waits for a local slot are reported.
const LOCAL_LIMIT: &str = "sandbox_instances";
/// The name under which waits for a waiting slot, and refusals of one, are reported.
pub(crate) const WAITING_LIMIT: &str = "max_waiting_nodes";
/// A tenant may hold this many waiting slots for each one that it leaves free, which gives a single tenant three
/// quarters of them.
const WAITING_SHARE: usize = 6;
/// An instance has up to five memory mappings for its memory and the guard regions, and two for its stack.
const MAPPINGS_PER_SLOT: u64 = 7;
/// The memory mappings that are left for threads, databases, machine code and the heap.
const OTHER_MAPPINGS: u64 = 6000;
/// A waiting slot is never smaller than this, so that a tiny budget still lets a few calls wait.
const MIN_WAITING_BYTES: usize = 2048 * KIB;

/// All the slots of the process.
pub(crate) struct Slots {
    pub local: Arc<InstanceLimiter>,
    pub waiting: Arc<InstanceLimiter>,
    /// The idle instances that belong to no run. They hold local slots.
    pub shared: Arc<SharedInstances>,
    /// The number of instances that can exist at once.
    pub total: u32,
    /// The least that one waiting call counts as, which is what limits their number.
    waiting_slot_bytes: usize,
    /// Lets a quarter of the local slots be kept by calls that began to wait while no waiting slot was free.
    local_waits: Arc<Semaphore>,
}

impl Slots {
    pub(crate) fn new(limits: &NodeLimits) -> Self {
        // The largest component must fit.
        let local = limits.instances.max(MAX_MEMORIES);
        let waiting = limits.waiting_nodes.min(system_limit(local)).max(MAX_MEMORIES);
        let waiting_slot_bytes = ((limits.budget_bytes / 8 * 3).max(MIN_WAITING_BYTES) / waiting as usize).max(1);
        Self {
            local: InstanceLimiter::new(LOCAL_LIMIT, local as usize, 1),
            waiting: InstanceLimiter::new(WAITING_LIMIT, waiting_slot_bytes * waiting as usize, WAITING_SHARE),
            shared: SharedInstances::new(limits.budget_bytes),
            total: local.saturating_add(waiting),
            waiting_slot_bytes,
            local_waits: Arc::new(Semaphore::new(local as usize / 4)),
        }
    }

    /// The set that a call takes its slot from.
    pub(crate) fn of(&self, may_wait: bool) -> &Arc<InstanceLimiter> {
        if may_wait { &self.waiting } else { &self.local }
    }

    /// How much of the waiting slots an instance takes that has `slots` memories and holds `bytes`.
    pub(crate) fn waiting_cost(&self, slots: u32, bytes: usize) -> usize {
        (slots as usize * self.waiting_slot_bytes).max(bytes.min(self.waiting.capacity() / 2))
    }

    /// Lets a call wait in its `slots` local slots, unless too many do so already.
    pub(crate) fn try_wait_locally(&self, slots: u32) -> Option<OwnedSemaphorePermit> {
        self.local_waits.clone().try_acquire_many_owned(slots).ok()
    }

    /// Drops the idle instances of one run.
    pub(crate) fn discard_idle(&self, tenant: u64, run: u64) {
        drop(self.local.remove_idle(tenant, run));
        drop(self.waiting.remove_idle(tenant, run));
    }

    /// Drops the idle instances of one tenant, or of all.
    pub(crate) fn evict_idle(&self, tenant: Option<u64>) {
        self.shared.evict(tenant);
        self.local.evict_idle(tenant);
        self.waiting.evict_idle(tenant);
    }
}

/// How many waiting calls the system's limits allow beside `local` other instances. Each has a connection, and they may
/// use half of the file descriptors.
fn system_limit(local: u32) -> u32 {
    let mappings = std::fs::read_to_string("/proc/sys/vm/max_map_count").ok().and_then(|text| text.trim().parse().ok());
    let by_mappings = mappings.map(|max: u64| max.saturating_sub(OTHER_MAPPINGS) / MAPPINGS_PER_SLOT);
    let by_mappings = by_mappings.map(|slots| slots.saturating_sub(local.into()));
    let by_files = getrlimit(Resource::Nofile).current.map(|max| max / 2);
    by_mappings.into_iter().chain(by_files).min().and_then(|limit| limit.try_into().ok()).unwrap_or(u32::MAX)
}
