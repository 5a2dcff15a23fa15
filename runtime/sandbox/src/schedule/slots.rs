//! Who may hold the process's instances.
//!
//! A tenant gets another slot only while that leaves as many free as it held before. Alone it can have half of
//! them, the next tenant half of the rest, and so on, so a newcomer finds room. Calls that find none wait, and the
//! tenant that holds least is served first. Idle instances are kept here, where a waiting call can evict them:
//! every slot is therefore either on its way to being freed or can be freed at once.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;
use runnel_flow::Grants;
use tokio::sync::oneshot;

use super::TenantShare;
use crate::Component;
use crate::engine::MAX_MEMORIES;
use crate::instance::Instance;

pub(crate) struct Slots {
    capacity: u32,
    /// Dropping a slot takes this lock, so no slot or instance may be dropped under it.
    ledger: Mutex<Ledger>,
}

struct Ledger {
    free: u32,
    waiting: usize,
    accounts: HashMap<u64, Account>,
}

#[derive(Default)]
struct Account {
    held: u32,
    waiting: VecDeque<Waiter>,
    /// By run.
    idle: HashMap<u64, Vec<Instance>>,
}

struct Waiter {
    count: u32,
    grant: oneshot::Sender<Slot>,
}

/// The right to one instance.
pub(crate) struct Slot {
    slots: Arc<Slots>,
    tenant: u64,
    count: u32,
}

impl Slots {
    pub(crate) fn new(capacity: u32) -> Arc<Self> {
        // The largest component must fit.
        let capacity = capacity.max(MAX_MEMORIES);
        Arc::new(Self { capacity, ledger: Mutex::new(Ledger { free: capacity, waiting: 0, accounts: HashMap::new() }) })
    }

    pub(crate) fn capacity(&self) -> u32 {
        self.capacity
    }

    /// Waits for room for an instance that takes `count` slots.
    pub(crate) async fn acquire(self: &Arc<Self>, tenant: &TenantShare, count: u32) -> Slot {
        let tenant = tenant.0.id;
        loop {
            let (granted, evicted) = {
                let mut ledger = self.ledger.lock();
                let Ledger { free, waiting, accounts } = &mut *ledger;
                let account = accounts.entry(tenant).or_default();
                if account.waiting.is_empty() && account.may_take(count, *free) {
                    account.held += count;
                    *free -= count;
                    return Slot { slots: self.clone(), tenant, count };
                }
                let (grant, granted) = oneshot::channel();
                account.waiting.push_back(Waiter { count, grant });
                *waiting += 1;
                (granted, ledger.evict_for(tenant))
            };
            drop(evicted);
            // Those ahead in the line may all have given up.
            self.settle(tenant, 0);
            if let Ok(slot) = granted.await {
                return slot;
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
        let mut ledger = self.ledger.lock();
        let idle = ledger.accounts.get_mut(&tenant.0.id)?.idle.get_mut(&run)?;
        let position = idle.iter().rposition(|instance| instance.serves(component, grants))?;
        Some(idle.swap_remove(position))
    }

    /// Keeps an instance for its run's next call, unless another call is waiting for its slot.
    pub(crate) fn keep_idle(&self, tenant: &TenantShare, run: u64, instance: Instance) {
        let mut ledger = self.ledger.lock();
        let contended = ledger.waiting > 0 && ledger.is_exhausted();
        match ledger.accounts.get_mut(&tenant.0.id) {
            Some(account) if !contended && account.waiting.is_empty() => {
                account.idle.entry(run).or_insert_with(|| Vec::with_capacity(1)).push(instance);
            }
            _ => {
                drop(ledger);
                drop(instance);
            }
        }
    }

    pub(crate) fn discard_idle(&self, tenant: &TenantShare, run: u64) {
        let idle = self.ledger.lock().accounts.get_mut(&tenant.0.id).and_then(|account| account.idle.remove(&run));
        drop(idle);
    }

    /// Takes `count` slots back from a tenant and serves whoever can now be served.
    fn settle(self: &Arc<Self>, tenant: u64, count: u32) {
        let mut ledger = self.ledger.lock();
        ledger.free += count;
        if let Some(account) = ledger.accounts.get_mut(&tenant) {
            account.held -= count;
        }
        ledger.close_if_empty(tenant);
        let served: Vec<_> = std::iter::from_fn(|| ledger.serve_next()).collect();
        drop(ledger);
        for (tenant, Waiter { count, grant }) in served {
            drop(grant.send(Slot { slots: self.clone(), tenant, count }));
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.slots.settle(self.tenant, self.count);
    }
}

impl Account {
    fn may_take(&self, count: u32, free: u32) -> bool {
        self.held + count <= free
    }
}

impl Ledger {
    /// Whether even a tenant that holds nothing might have to wait.
    fn is_exhausted(&self) -> bool {
        self.free < MAX_MEMORIES
    }

    /// A tenant that has merely used up its own share costs the others nothing.
    fn evict_for(&mut self, tenant: u64) -> Vec<Instance> {
        let everyone = self.is_exhausted();
        let accounts = self.accounts.iter_mut().filter(|(id, _)| everyone || **id == tenant);
        accounts.flat_map(|(_, account)| account.idle.drain()).flat_map(|(_, instances)| instances).collect()
    }

    fn serve_next(&mut self) -> Option<(u64, Waiter)> {
        while self.waiting > 0 {
            let free = self.free;
            let is_due = |account: &Account| {
                account.waiting.front().is_some_and(|next| next.grant.is_closed() || account.may_take(next.count, free))
            };
            let due = self.accounts.iter_mut().filter(|(_, account)| is_due(account));
            let (&tenant, account) = due.min_by_key(|(_, account)| account.held)?;
            let waiter = account.waiting.pop_front()?;
            self.waiting -= 1;
            if !waiter.grant.is_closed() {
                account.held += waiter.count;
                self.free -= waiter.count;
                return Some((tenant, waiter));
            }
            self.close_if_empty(tenant);
        }
        None
    }

    fn close_if_empty(&mut self, tenant: u64) {
        if self.accounts.get(&tenant).is_some_and(|account| account.held == 0 && account.waiting.is_empty()) {
            self.accounts.remove(&tenant);
        }
    }
}
