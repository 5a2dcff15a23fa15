//! One instantiated component.

use std::sync::Arc;

use runnel_flow::Grants;
use runnel_types::MIB;
use wasmtime::{Store, UpdateDeadline};

use crate::Component;
use crate::guest::{Guest, Scope};
use crate::interfaces::Provider;
use crate::interfaces::node::Guest as NodeExports;
use crate::schedule::Slot;

/// An instance is replaced after this many calls, so that a small leak in a guest never fails a long loop.
const MAX_CALLS: u32 = 1000;

pub(crate) struct Instance {
    store: Store<Guest>,
    provider: Provider,
    component: Arc<Component>,
    grants: Option<Arc<Grants>>,
    calls: u32,
    /// Declared last: the store must be back in wasmtime's pool before the slot is handed on.
    _slot: Slot,
}

impl Instance {
    /// Instantiates a component, which runs guest code.
    pub(crate) async fn new(component: Arc<Component>, scope: Scope, slot: Slot) -> wasmtime::Result<Self> {
        let grants = scope.access.as_ref().and_then(|access| access.grants.clone());
        // What the host copies out of the guest at once. The margin lets ordinary excess reach the precise checks.
        let limits = &scope.runtime.limits;
        let transfer = limits.output_bytes.max(limits.state_bytes).saturating_mul(2).saturating_add(MIB);

        let mut store = Store::new(component.pre().engine(), Guest::new(scope));
        store.limiter(|guest| &mut guest.memory);
        store.set_hostcall_fuel(transfer);
        store.set_epoch_deadline(1);
        store.epoch_deadline_callback(|store| {
            Ok(if store.data().scope.meter.tick() { UpdateDeadline::Yield(1) } else { UpdateDeadline::Continue(1) })
        });
        let provider = component.pre().instantiate_async(&mut store).await?;
        Ok(Self { store, provider, component, grants, calls: 0, _slot: slot })
    }

    pub(crate) fn serves(&self, component: &Arc<Component>, grants: &Option<Arc<Grants>>) -> bool {
        Arc::ptr_eq(&self.component, component) && self.grants == *grants
    }

    pub(crate) fn scope(&mut self) -> &mut Scope {
        &mut self.store.data_mut().scope
    }

    /// The means to make one call.
    pub(crate) fn enter(&mut self) -> (&NodeExports, &mut Store<Guest>) {
        self.calls += 1;
        self.store.set_epoch_deadline(1);
        (self.provider.runnel_node_node(), &mut self.store)
    }

    /// Whether the next call would find the instance as good as a new one.
    pub(crate) fn is_reusable(&self) -> bool {
        let guest = self.store.data();
        self.calls < MAX_CALLS
            && !guest.memory.is_half_spent()
            && guest.scope.traffic.as_ref().is_none_or(|traffic| Arc::strong_count(traffic) == 1)
    }
}
