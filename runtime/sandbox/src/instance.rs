//! One instantiated component.

use std::sync::Arc;

use runnel_flow::Grants;
use runnel_types::MIB;
use wasmtime::{Store, UpdateDeadline};

use crate::Component;
use crate::interfaces::Provider;
use crate::interfaces::node::Guest as NodeExports;
use crate::schedule::InstancePermit;
use crate::store_data::{HostState, StoreData};

/// An instance is replaced after this many calls, so that a small leak in a guest never fails a long loop.
const MAX_CALLS: u32 = 1000;

/// A wasmtime instance of a component, with its store and its permit. [`Instances`](crate::Instances) creates it for a
/// call, and keeps it for later calls of the same run if it is reusable.
pub(crate) struct Instance {
    store: Store<StoreData>,
    provider: Provider,
    component: Arc<Component>,
    grants: Option<Arc<Grants>>,
    calls: u32,
    /// This field is declared last, because the store must be back in wasmtime's pool before the permit is released.
    _permit: InstancePermit,
}

impl Instance {
    /// Instantiates a component, which runs guest code.
    pub(crate) async fn new(
        component: Arc<Component>,
        host: HostState,
        permit: InstancePermit,
    ) -> wasmtime::Result<Self> {
        let grants = host.call.as_ref().and_then(|call| call.grants.clone());
        // This limits how much the host copies out of the guest in one go. The margin lets a value that is somewhat too
        // large reach the checks that give a precise error.
        let limits = &host.runtime.limits;
        let transfer = limits.output_bytes.max(limits.state_bytes).saturating_mul(2).saturating_add(MIB);

        let mut store = Store::new(component.pre().engine(), StoreData::new(host));
        store.limiter(|data| &mut data.memory);
        store.set_hostcall_fuel(transfer);
        store.set_epoch_deadline(1);
        store.epoch_deadline_callback(|store| {
            Ok(if store.data().host.meter.on_epoch() { UpdateDeadline::Yield(1) } else { UpdateDeadline::Continue(1) })
        });
        let provider = component.pre().instantiate_async(&mut store).await?;
        Ok(Self { store, provider, component, grants, calls: 0, _permit: permit })
    }

    /// Whether this is an instance of `component` that was created with the same grants.
    pub(crate) fn matches(&self, component: &Arc<Component>, grants: &Option<Arc<Grants>>) -> bool {
        Arc::ptr_eq(&self.component, component) && self.grants == *grants
    }

    pub(crate) fn host(&mut self) -> &mut HostState {
        &mut self.store.data_mut().host
    }

    /// Counts a new call, resets the epoch deadline, and returns the exports and the store to make the call with.
    pub(crate) fn begin_call(&mut self) -> (&NodeExports, &mut Store<StoreData>) {
        self.calls += 1;
        self.store.set_epoch_deadline(1);
        (self.provider.runnel_node_node(), &mut self.store)
    }

    /// Whether the instance may serve another call. It may not if it has served too many, has used over half of its
    /// memory, or still holds an HTTP request or body.
    pub(crate) fn is_reusable(&self) -> bool {
        let data = self.store.data();
        self.calls < MAX_CALLS
            && !data.memory.is_half_spent()
            && data.host.http_usage.as_ref().is_none_or(|http_usage| Arc::strong_count(http_usage) == 1)
    }
}
