//! Calls the nodes of one run, and reuses instances between the calls.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use runnel_types::Outcome;
use runnel_types::replies::Reply;

use crate::call::Stop;
use crate::instance::Instance;
use crate::interfaces::CapturedOutput;
use crate::interfaces::node::{Context, Invocation};
use crate::sandbox::Runtime;
use crate::schedule::{CpuMeter, InstancePermit, TimeLimits};
use crate::store_data::{CallState, HostState};
use crate::{Aborted, Call, Component, Returned, TenantShare, outcome, traps};

/// The instances of one run. The host's driver gets this handle from [`Sandbox::instances`](crate::Sandbox::instances)
/// and calls [`Self::invoke`] for each node. The instances are dropped with the last clone of the handle.
///
/// An instance is reused only within its run, for the same component and grants, and only after it returned normally.
/// An idle instance is evicted whenever another call needs its slot.
#[derive(Clone)]
pub struct Instances(Arc<RunInstances>);

struct RunInstances {
    id: u64,
    runtime: Arc<Runtime>,
    tenant: TenantShare,
}

impl Drop for RunInstances {
    fn drop(&mut self) {
        self.runtime.instance_limiter.discard_idle(&self.tenant, self.id);
    }
}

enum InstanceSource {
    Idle(Instance),
    Fresh(Arc<Component>, InstancePermit),
}

impl Instances {
    pub(crate) fn new(runtime: Arc<Runtime>, tenant: TenantShare) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Self(Arc::new(RunInstances { id: NEXT_ID.fetch_add(1, Ordering::Relaxed), runtime, tenant }))
    }

    /// Calls a node, after waiting for an instance if none is free. Dropping the future stops the guest.
    pub async fn invoke(&self, component: Arc<Component>, call: Call) -> Result<Returned, Aborted> {
        let RunInstances { id, runtime, tenant } = &*self.0;
        let (source, captured) = match runtime.instance_limiter.take_idle(tenant, *id, &component, &call.grants) {
            Some(mut instance) => {
                let captured = instance.host().captured.clone();
                (InstanceSource::Idle(instance), captured)
            }
            None => {
                let permit = runtime.instance_limiter.acquire(tenant, component.slots()).await;
                (InstanceSource::Fresh(component, permit), Arc::new(CapturedOutput::new(runtime.limits.log_bytes)))
            }
        };

        let meter = Arc::new(CpuMeter::default());
        let work = Box::pin(call_guest(runtime.clone(), source, meter.clone(), captured.clone(), call));
        let time_limits = TimeLimits { cpu: runtime.limits.cpu_time, elapsed: runtime.limits.call_time };
        let ended = runtime.scheduler.drive(tenant, &meter, time_limits, work).await;

        let (log, session_variables) = captured.drain();
        let (outcome, replies) = match ended.and_then(|ran| ran.map_err(|trap| traps::explain(trap, &log))) {
            Ok((instance, outcome, replies)) => {
                if matches!(outcome, Outcome::Suspended(_)) {
                    runtime.instance_limiter.discard_idle(tenant, *id);
                } else if instance.is_reusable() {
                    runtime.instance_limiter.keep_idle(tenant, *id, instance);
                }
                (outcome, replies)
            }
            Err(Stop::Failed(fault)) => (fault.into(), Vec::new()),
            Err(Stop::Aborted(aborted)) => return Err(aborted),
        };
        Ok(Returned { outcome, log, replies, session_variables })
    }
}

/// The part of a call whose duration the guest controls: instantiating, running, and checking the outcome. The future
/// owns all that it uses, so that it can move to another thread.
async fn call_guest(
    runtime: Arc<Runtime>,
    source: InstanceSource,
    meter: Arc<CpuMeter>,
    captured: Arc<CapturedOutput>,
    call: Call,
) -> wasmtime::Result<(Instance, Outcome, Vec<Reply>)> {
    let Call { node_type, input, step, now, resumed, grants, journal, run } = call;
    let context = Context {
        execution_id: run.execution_id().to_owned(),
        flow: run.flow().to_owned(),
        node_id: step.node.to_string(),
        attempt: step.attempt,
        now,
    };
    let invocation = Invocation { node_type, input, context, resumed: resumed.map(outcome::resumption) };
    let call_state = Some(CallState { step, grants, journal, run, replies: Vec::new(), reply_bytes: 0 });

    let mut instance = match source {
        InstanceSource::Idle(mut instance) => {
            let host = instance.host();
            (host.meter, host.call) = (meter, call_state);
            instance
        }
        InstanceSource::Fresh(component, permit) => {
            Instance::new(component, HostState { runtime, meter, captured, http_usage: None, call: call_state }, permit)
                .await?
        }
    };
    let (node, store) = instance.begin_call();
    let returned = node.call_run(store, &invocation).await?;

    let host = instance.host();
    let outcome = outcome::validate(host, returned).await.map_err(Stop::Failed)?;
    let replies = host.call.take().map(|call_state| call_state.replies).unwrap_or_default();
    Ok((instance, outcome, replies))
}
