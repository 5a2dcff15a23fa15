//! Divides the slots of wasmtime's instance pool fairly among tenants.
//!
//! A tenant gets another slot only if that leaves at least as many free as the tenant held before. So a single tenant
//! can have half of the slots, the next tenant half of the rest, and so on, and a newcomer finds room. A call that gets
//! no slot waits, and the tenant that holds the fewest is served first. Idle instances are kept here, where a waiting
//! call can evict them. Every slot is therefore either used by a call that will end, or can be freed at once.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;
use runnel_flow::Grants;
use tokio::sync::oneshot;

use super::TenantShare;
use crate::Component;
use crate::engine::MAX_MEMORIES;
use crate::instance::Instance;

/// Limits how many instances exist. A call first tries [`Self::take_idle`], and otherwise waits in [`Self::acquire`]
/// for a permit to create an instance. Afterwards it offers the instance to [`Self::keep_idle`].
pub(crate) struct InstanceLimiter {
    capacity: u32,
    /// Dropping a permit takes this lock, so no permit or instance may be dropped while the lock is held.
    usage: Mutex<SlotUsage>,
}

struct SlotUsage {
    free: u32,
    waiting: usize,
    tenants: HashMap<u64, TenantSlots>,
}

#[derive(Default)]
struct TenantSlots {
    held: u32,
    waiting: VecDeque<Waiter>,
    /// The tenant's idle instances, by the id of the [`Instances`](crate::Instances) that they belong to.
    idle: HashMap<u64, Vec<Instance>>,
}

struct Waiter {
    count: u32,
    sender: oneshot::Sender<InstancePermit>,
}

/// The right to have one instance, which takes `count` slots. Dropping the permit frees the slots.
pub(crate) struct InstancePermit {
    limiter: Arc<InstanceLimiter>,
    tenant: u64,
    count: u32,
}

impl InstanceLimiter {
    pub(crate) fn new(capacity: u32) -> Arc<Self> {
        // The largest component must fit.
        let capacity = capacity.max(MAX_MEMORIES);
        Arc::new(Self {
            capacity,
            usage: Mutex::new(SlotUsage { free: capacity, waiting: 0, tenants: HashMap::new() }),
        })
    }

    pub(crate) fn capacity(&self) -> u32 {
        self.capacity
    }

    /// Waits until the tenant may create an instance that takes `count` slots.
    pub(crate) async fn acquire(self: &Arc<Self>, tenant: &TenantShare, count: u32) -> InstancePermit {
        let tenant = tenant.0.id;
        loop {
            let (receiver, evicted) = {
                let mut usage = self.usage.lock();
                let SlotUsage { free, waiting, tenants } = &mut *usage;
                let slots = tenants.entry(tenant).or_default();
                if slots.waiting.is_empty() && slots.may_take(count, *free) {
                    slots.held += count;
                    *free -= count;
                    return InstancePermit { limiter: self.clone(), tenant, count };
                }
                let (sender, receiver) = oneshot::channel();
                slots.waiting.push_back(Waiter { count, sender });
                *waiting += 1;
                (receiver, usage.evict_for(tenant))
            };
            drop(evicted);
            // The waiters ahead of this one may all have been cancelled, so serve the queue even if nothing is freed.
            self.release(tenant, 0);
            if let Ok(permit) = receiver.await {
                return permit;
            }
        }
    }

    pub(crate) fn take_idle(
        &self,
        tenant: &TenantShare,
        run: u64,
        component: &Arc<Component>,
        grants: &Option<Arc<Grants>>,
    ) -> Option<Instance> {
        let mut usage = self.usage.lock();
        let idle = usage.tenants.get_mut(&tenant.0.id)?.idle.get_mut(&run)?;
        let position = idle.iter().rposition(|instance| instance.matches(component, grants))?;
        Some(idle.swap_remove(position))
    }

    /// Keeps an instance for its run's next call, unless another call is waiting for its slot.
    pub(crate) fn keep_idle(&self, tenant: &TenantShare, run: u64, instance: Instance) {
        let mut usage = self.usage.lock();
        let contended = usage.waiting > 0 && usage.is_exhausted();
        match usage.tenants.get_mut(&tenant.0.id) {
            Some(slots) if !contended && slots.waiting.is_empty() => {
                slots.idle.entry(run).or_insert_with(|| Vec::with_capacity(1)).push(instance);
            }
            _ => {
                drop(usage);
                drop(instance);
            }
        }
    }

    pub(crate) fn discard_idle(&self, tenant: &TenantShare, run: u64) {
        let idle = self.usage.lock().tenants.get_mut(&tenant.0.id).and_then(|slots| slots.idle.remove(&run));
        drop(idle);
    }

    /// Frees `count` of a tenant's slots, and sends permits to all waiters that can then be served.
    fn release(self: &Arc<Self>, tenant: u64, count: u32) {
        let mut usage = self.usage.lock();
        usage.free += count;
        if let Some(slots) = usage.tenants.get_mut(&tenant) {
            slots.held -= count;
        }
        usage.remove_if_unused(tenant);
        let served: Vec<_> = std::iter::from_fn(|| usage.serve_next()).collect();
        drop(usage);
        for (tenant, Waiter { count, sender }) in served {
            drop(sender.send(InstancePermit { limiter: self.clone(), tenant, count }));
        }
    }
}

impl Drop for InstancePermit {
    fn drop(&mut self) {
        self.limiter.release(self.tenant, self.count);
    }
}

impl TenantSlots {
    fn may_take(&self, count: u32, free: u32) -> bool {
        self.held + count <= free
    }
}

impl SlotUsage {
    /// Whether even a tenant that holds nothing might have to wait.
    fn is_exhausted(&self) -> bool {
        self.free < MAX_MEMORIES
    }

    /// Removes idle instances to make room for a call of `tenant`. Other tenants lose theirs only when the pool is
    /// exhausted, and not when this tenant has merely used up its own share of the slots.
    fn evict_for(&mut self, tenant: u64) -> Vec<Instance> {
        let everyone = self.is_exhausted();
        let tenants = self.tenants.iter_mut().filter(|(id, _)| everyone || **id == tenant);
        tenants.flat_map(|(_, slots)| slots.idle.drain()).flat_map(|(_, instances)| instances).collect()
    }

    fn serve_next(&mut self) -> Option<(u64, Waiter)> {
        while self.waiting > 0 {
            let free = self.free;
            let can_be_served = |slots: &TenantSlots| {
                slots.waiting.front().is_some_and(|next| next.sender.is_closed() || slots.may_take(next.count, free))
            };
            let servable = self.tenants.iter_mut().filter(|(_, slots)| can_be_served(slots));
            let (&tenant, slots) = servable.min_by_key(|(_, slots)| slots.held)?;
            let waiter = slots.waiting.pop_front()?;
            self.waiting -= 1;
            if !waiter.sender.is_closed() {
                slots.held += waiter.count;
                self.free -= waiter.count;
                return Some((tenant, waiter));
            }
            self.remove_if_unused(tenant);
        }
        None
    }

    fn remove_if_unused(&mut self, tenant: u64) {
        if self.tenants.get(&tenant).is_some_and(|slots| slots.held == 0 && slots.waiting.is_empty()) {
            self.tenants.remove(&tenant);
        }
    }
}
