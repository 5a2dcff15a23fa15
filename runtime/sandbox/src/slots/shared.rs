//! Keeps the instances that any run of one tenant may use.
//!
//! Making an instance costs more than all the calls of a short run. The built-in `core` component keeps no state
//! between calls, so a run that ends leaves its instances of it to the tenant's next runs. They keep their slots and
//! stay charged to the tenant. They are dropped when a call needs their slots or memory, and soon after the tenant
//! stops using them.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Handle;

use crate::instance::Instance;

/// The most instances that one tenant keeps. It covers the runs that a tenant may be starting at once on four threads.
const MAX_PER_TENANT: usize = 128;
/// The instances of all tenants take at most one in this many of the memory budget's bytes.
const BUDGET_DIVISOR: usize = 16;
/// An instance is dropped once it has been unused for a whole interval of this length.
const TRIM_INTERVAL: Duration = Duration::from_secs(1);

/// The idle instances of all tenants that belong to no run.
pub(crate) struct SharedInstances {
    max_bytes: usize,
    /// Dropping an instance is slow, so none is dropped while this lock is held.
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    bytes: usize,
    /// A tenant is here for as long as the task that trims its instances runs.
    tenants: HashMap<u64, Stack>,
}

#[derive(Default)]
struct Stack {
    /// The instances with their sizes. The one that was used last is at the end.
    instances: Vec<(Instance, usize)>,
    /// How many instances at the start have not been taken since the last trim.
    unused: usize,
}

impl SharedInstances {
    pub(super) fn new(budget_bytes: usize) -> Arc<Self> {
        Arc::new(Self { max_bytes: budget_bytes / BUDGET_DIVISOR, state: Mutex::default() })
    }

    /// Takes the instance that the tenant used last.
    pub(crate) fn take(&self, tenant: u64) -> Option<Instance> {
        let mut state = self.state.lock();
        let stack = state.tenants.get_mut(&tenant)?;
        let (instance, bytes) = stack.instances.pop()?;
        stack.unused = stack.unused.min(stack.instances.len());
        state.bytes -= bytes;
        Some(instance)
    }

    /// Keeps an instance that is charged `bytes` for the tenant's next run, or drops it if too many are kept.
    pub(crate) fn keep(self: &Arc<Self>, tenant: u64, instance: Instance, bytes: usize) {
        let mut state = self.state.lock();
        if state.bytes + bytes > self.max_bytes {
            return;
        }
        let (stack, runtime) = match state.tenants.entry(tenant) {
            Entry::Occupied(stack) if stack.get().instances.len() >= MAX_PER_TENANT => return,
            Entry::Occupied(stack) => (stack.into_mut(), None),
            Entry::Vacant(place) => {
                let Ok(runtime) = Handle::try_current() else { return };
                (place.insert(Stack::default()), Some(runtime))
            }
        };
        stack.instances.push((instance, bytes));
        state.bytes += bytes;
        drop(state);
        if let Some(runtime) = runtime {
            runtime.spawn(Trimmer { shared: self.clone(), tenant }.run());
        }
    }

    /// Drops the instances of one tenant, or of all.
    pub(crate) fn evict(&self, tenant: Option<u64>) {
        let mut state = self.state.lock();
        if state.bytes == 0 {
            return;
        }
        let stacks = state.tenants.iter_mut().filter(|(id, _)| tenant.is_none_or(|tenant| tenant == **id));
        let evicted: Vec<_> = stacks.flat_map(|(_, stack)| std::mem::take(stack).instances).collect();
        state.uncharge(&evicted);
        drop(state);
    }
}

impl State {
    fn uncharge(&mut self, instances: &[(Instance, usize)]) {
        self.bytes -= instances.iter().map(|(_, bytes)| bytes).sum::<usize>();
    }
}

/// The task that drops a tenant's unused instances. When it ends or is canceled, it drops all that are left.
struct Trimmer {
    shared: Arc<SharedInstances>,
    tenant: u64,
}

impl Trimmer {
    async fn run(self) {
        loop {
            tokio::time::sleep(TRIM_INTERVAL).await;
            if !self.trim() {
                return;
            }
        }
    }

    /// Drops the instances that have not been used since the last call, and tells whether any are left.
    fn trim(&self) -> bool {
        let mut state = self.shared.state.lock();
        let Some(stack) = state.tenants.get_mut(&self.tenant) else { return false };
        let unused: Vec<_> = stack.instances.drain(..stack.unused).collect();
        stack.unused = stack.instances.len();
        let is_in_use = stack.unused > 0;
        state.uncharge(&unused);
        drop(state);
        is_in_use
    }
}

impl Drop for Trimmer {
    fn drop(&mut self) {
        let mut state = self.shared.state.lock();
        let left = state.tenants.remove(&self.tenant).unwrap_or_default().instances;
        state.uncharge(&left);
        drop(state);
    }
}
