//! Divides one set of slots fairly among tenants, and among the nodes of each tenant.
//!
//! A tenant may hold only a fixed multiple of what it leaves free, so each further tenant finds room. The last eighth
//! is a reserve. Half of it is for nodes that hold next to nothing, so that one busy node does not stop its tenant's
//! other flows, and the other half is for tenants that hold nothing. A call that gets no slot waits, and whoever holds
//! the least is served first. Idle instances are kept here, where a waiting call can evict them. Every slot is
//! therefore either used by a call that will end, or can be freed at once.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use runnel_flow::Grants;
use runnel_types::LimitReporter;
use tokio::sync::oneshot;

use crate::Component;
use crate::instance::Instance;

/// The reserve is one in this many of the slots.
const RESERVE_DIVISOR: usize = 8;
/// A node holds next to nothing while it holds at most one in this many of the slots.
const SMALL_NODE_DIVISOR: usize = 1024;

/// Limits how many instances exist. A call first tries [`Self::take_idle`], and otherwise waits in [`Self::acquire`]
/// for a permit to create an instance. Afterwards it offers the instance to [`Self::keep_idle`].
pub(crate) struct InstanceLimiter {
    /// The name under which waits are reported.
    limit: &'static str,
    rules: Rules,
    /// The sum of all permits. It changes only under the lock, and is atomic so that an unused set needs no locking.
    held: AtomicUsize,
    /// Dropping a permit takes this lock, so no permit or instance may be dropped while the lock is held.
    usage: Mutex<Usage>,
}

/// What a call asks for.
#[derive(Clone, Copy)]
pub(crate) struct Claim {
    pub tenant: u64,
    /// A hash of the names of the call's flow and node.
    pub node: u64,
    /// The size of the claim, in the unit of the limiter's capacity.
    pub cost: usize,
}

/// The right to have one instance. Dropping the permit frees its slots.
pub(crate) struct SlotPermit {
    limiter: Arc<InstanceLimiter>,
    claim: Claim,
}

#[derive(Clone, Copy)]
struct Rules {
    capacity: usize,
    /// How much a tenant may hold for each unit that it leaves free.
    share: usize,
}

#[derive(Default)]
struct Usage {
    queued: usize,
    tenants: HashMap<u64, TenantSlots>,
}

#[derive(Default)]
struct TenantSlots {
    held: usize,
    queued: usize,
    nodes: HashMap<u64, NodeSlots>,
    /// The tenant's idle instances, by the id of the run that they belong to.
    idle: HashMap<u64, Vec<Instance>>,
}

#[derive(Default)]
struct NodeSlots {
    held: usize,
    queue: VecDeque<(usize, oneshot::Sender<SlotPermit>)>,
}

impl InstanceLimiter {
    pub(super) fn new(limit: &'static str, capacity: usize, share: usize) -> Arc<Self> {
        Arc::new(Self { limit, rules: Rules { capacity, share }, held: AtomicUsize::new(0), usage: Mutex::default() })
    }

    pub(super) fn capacity(&self) -> usize {
        self.rules.capacity
    }

    /// Gives a permit if the rules allow it at once.
    pub(crate) fn try_acquire(self: &Arc<Self>, claim: Claim) -> Option<SlotPermit> {
        let mut usage = self.usage.lock();
        let tenant = usage.tenants.get(&claim.tenant);
        let node = tenant.and_then(|tenant| tenant.nodes.get(&claim.node));
        let (of_tenant, of_node) = (tenant.map_or(0, |slots| slots.held), node.map_or(0, |slots| slots.held));
        let is_allowed = node.is_none_or(|node| node.queue.is_empty())
            && self.rules.allow(claim.cost, self.held(), of_tenant, of_node);
        is_allowed.then(|| self.grant(&mut usage, claim))
    }

    /// Waits in the node's queue for a permit. Idle instances are evicted first, and only a wait that remains is
    /// reported.
    pub(crate) async fn acquire(self: &Arc<Self>, claim: Claim, reporter: &LimitReporter) -> SlotPermit {
        loop {
            let (sender, receiver) = oneshot::channel();
            {
                let mut usage = self.usage.lock();
                usage.queued += 1;
                let tenant = usage.tenants.entry(claim.tenant).or_default();
                tenant.queued += 1;
                tenant.nodes.entry(claim.node).or_default().queue.push_back((claim.cost, sender));
            }
            // Other tenants lose their instances only when the slots run out, and not when this one has its share.
            self.evict_idle((!self.is_scarce()).then_some(claim.tenant));
            // The calls ahead of this one may all have been canceled, so the queue is served even if nothing was freed.
            self.release(Claim { cost: 0, ..claim });
            if let Ok(permit) = reporter.wait(self.limit, receiver).await {
                return permit;
            }
        }
    }

    /// Gives a permit whether or not there is room.
    pub(crate) fn force_acquire(self: &Arc<Self>, claim: Claim) -> SlotPermit {
        self.grant(&mut self.usage.lock(), claim)
    }

    /// Whether some call of a tenant's node holds or awaits one of these slots.
    pub(crate) fn is_used_by(&self, tenant: u64, node: u64) -> bool {
        self.held() > 0 && self.usage.lock().tenants.get(&tenant).is_some_and(|slots| slots.nodes.contains_key(&node))
    }

    pub(crate) fn take_idle(
        &self,
        tenant: u64,
        run: u64,
        component: &Arc<Component>,
        grants: &Option<Arc<Grants>>,
    ) -> Option<Instance> {
        let mut usage = self.usage.lock();
        let idle = usage.tenants.get_mut(&tenant)?.idle.get_mut(&run)?;
        let position = idle.iter().rposition(|instance| instance.matches(component, grants))?;
        Some(idle.swap_remove(position))
    }

    /// Keeps an instance for its run's next call, unless another call is waiting for its slot.
    pub(crate) fn keep_idle(&self, tenant: u64, run: u64, instance: Instance) {
        let mut usage = self.usage.lock();
        let contended = usage.queued > 0 && self.is_scarce();
        match usage.tenants.get_mut(&tenant) {
            Some(slots) if !contended && slots.queued == 0 => {
                slots.idle.entry(run).or_insert_with(|| Vec::with_capacity(1)).push(instance);
            }
            _ => {
                drop(usage);
                drop(instance);
            }
        }
    }

    /// Takes all the idle instances of a run.
    pub(crate) fn remove_idle(&self, tenant: u64, run: u64) -> Vec<Instance> {
        if self.held() == 0 {
            return Vec::new();
        }
        self.usage.lock().tenants.get_mut(&tenant).and_then(|slots| slots.idle.remove(&run)).unwrap_or_default()
    }

    /// Whether any call is queued, or soon may be.
    pub(crate) fn is_contended(&self) -> bool {
        self.is_scarce() || self.usage.lock().queued > 0
    }

    pub(super) fn evict_idle(&self, tenant: Option<u64>) {
        let mut usage = self.usage.lock();
        let tenants = usage.tenants.iter_mut().filter(|(id, _)| tenant.is_none_or(|tenant| tenant == **id));
        let evicted: Vec<_> = tenants.flat_map(|(_, slots)| std::mem::take(&mut slots.idle).into_values()).collect();
        drop(usage);
        drop(evicted);
    }

    fn held(&self) -> usize {
        self.held.load(Ordering::Relaxed)
    }

    /// Whether little more than the reserve is free.
    fn is_scarce(&self) -> bool {
        self.rules.capacity.saturating_sub(self.held()) < 2 * (self.rules.capacity / RESERVE_DIVISOR).max(1)
    }

    fn grant(self: &Arc<Self>, usage: &mut Usage, claim: Claim) -> SlotPermit {
        self.add(usage, claim);
        SlotPermit { limiter: self.clone(), claim }
    }

    fn add(&self, usage: &mut Usage, claim: Claim) {
        let tenant = usage.tenants.entry(claim.tenant).or_default();
        tenant.held += claim.cost;
        tenant.nodes.entry(claim.node).or_default().held += claim.cost;
        self.held.fetch_add(claim.cost, Ordering::Relaxed);
    }

    /// Frees what `claim` holds, and sends permits to all the queued calls that can then be served.
    fn release(self: &Arc<Self>, claim: Claim) {
        let mut usage = self.usage.lock();
        self.held.fetch_sub(claim.cost, Ordering::Relaxed);
        if let Some(tenant) = usage.tenants.get_mut(&claim.tenant) {
            tenant.held -= claim.cost;
            tenant.nodes.entry(claim.node).and_modify(|node| node.held -= claim.cost);
        }
        usage.remove_if_unused(claim);
        let mut served = Vec::new();
        while let Some((claim, sender)) = usage.pop_next(self.rules, self.held()) {
            match sender.is_closed() {
                true => usage.remove_if_unused(claim),
                false => served.push((sender, self.grant(&mut usage, claim))),
            }
        }
        drop(usage);
        served.into_iter().for_each(|(sender, permit)| drop(sender.send(permit)));
    }
}

impl SlotPermit {
    pub(crate) fn claim(&self) -> Claim {
        self.claim
    }

    /// Raises the permit's cost whether or not there is room, because its instance has grown. Later calls wait longer.
    pub(crate) fn grow_to(&mut self, cost: usize) {
        if cost > self.claim.cost {
            self.limiter.add(&mut self.limiter.usage.lock(), Claim { cost: cost - self.claim.cost, ..self.claim });
            self.claim.cost = cost;
        }
    }
}

impl Drop for SlotPermit {
    fn drop(&mut self) {
        self.limiter.release(self.claim);
    }
}

impl Rules {
    /// Whether a call may take `cost`, given what all tenants, its own tenant and its own node hold.
    fn allow(self, cost: usize, of_all: usize, of_tenant: usize, of_node: usize) -> bool {
        let Some(left) = self.capacity.checked_sub(of_all + cost) else { return false };
        let reserve = self.capacity / RESERVE_DIVISOR;
        of_tenant == 0
            || (of_node <= self.capacity / SMALL_NODE_DIVISOR && left >= reserve / 2)
            || of_tenant + cost <= self.share.saturating_mul(left.saturating_sub(reserve))
    }
}

impl Usage {
    /// Takes the queued call that is to be served next, or one that was canceled.
    fn pop_next(&mut self, rules: Rules, of_all: usize) -> Option<(Claim, oneshot::Sender<SlotPermit>)> {
        if self.queued == 0 {
            return None;
        }
        let heads = self.tenants.iter().filter(|(_, slots)| slots.queued > 0).flat_map(|(&tenant, slots)| {
            slots.nodes.iter().filter_map(move |(&node, NodeSlots { held, queue })| {
                let (cost, sender) = queue.front()?;
                let is_due = sender.is_closed() || rules.allow(*cost, of_all, slots.held, *held);
                is_due.then_some((slots.held, *held, tenant, node))
            })
        });
        let (_, _, tenant, node) = heads.min()?;
        let slots = self.tenants.get_mut(&tenant)?;
        let (cost, sender) = slots.nodes.get_mut(&node)?.queue.pop_front()?;
        slots.queued -= 1;
        self.queued -= 1;
        Some((Claim { tenant, node, cost }, sender))
    }

    fn remove_if_unused(&mut self, claim: Claim) {
        let Some(tenant) = self.tenants.get_mut(&claim.tenant) else { return };
        if tenant.nodes.get(&claim.node).is_some_and(|node| node.held == 0 && node.queue.is_empty()) {
            tenant.nodes.remove(&claim.node);
        }
        if tenant.nodes.is_empty() {
            self.tenants.remove(&claim.tenant);
        }
    }
}
