//! Calling the nodes of one run.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use runnel_types::Outcome;
use runnel_types::replies::Reply;

use crate::call::Stop;
use crate::guest::{Access, Scope};
use crate::instance::Instance;
use crate::interfaces::Transcript;
use crate::interfaces::node::{Context, Invocation};
use crate::sandbox::Runtime;
use crate::schedule::{Budget, Meter, Slot};
use crate::{Aborted, Call, Component, Returned, TenantShare, outcome, traps};

/// The instances of one run. They end when the last clone is dropped.
///
/// An instance is used again only within its run, for the same component and grants, and only after it returned
/// normally. An idle one is given up whenever another call needs its slot.
#[derive(Clone)]
pub struct Instances(Arc<Run>);

struct Run {
    id: u64,
    runtime: Arc<Runtime>,
    tenant: TenantShare,
}

impl Drop for Run {
    fn drop(&mut self) {
        self.runtime.slots.discard_idle(&self.tenant, self.id);
    }
}

enum Start {
    Idle(Instance),
    Fresh(Arc<Component>, Slot),
}

impl Instances {
    pub(crate) fn new(runtime: Arc<Runtime>, tenant: TenantShare) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Self(Arc::new(Run { id: NEXT_ID.fetch_add(1, Ordering::Relaxed), runtime, tenant }))
    }

    /// Calls a node. Dropping the future stops the guest.
    pub async fn invoke(&self, component: Arc<Component>, call: Call) -> Result<Returned, Aborted> {
        let Run { id, runtime, tenant } = &*self.0;
        let (start, transcript) = match runtime.slots.take_idle(tenant, *id, &component, &call.grants) {
            Some(mut instance) => {
                let transcript = instance.scope().transcript.clone();
                (Start::Idle(instance), transcript)
            }
            None => {
                let slot = runtime.slots.acquire(tenant, component.slots()).await;
                (Start::Fresh(component, slot), Arc::new(Transcript::new(runtime.limits.log_bytes)))
            }
        };

        let meter = Arc::new(Meter::default());
        let work = Box::pin(run(runtime.clone(), start, meter.clone(), transcript.clone(), call));
        let budget = Budget { cpu: runtime.limits.cpu_time, elapsed: runtime.limits.call_time };
        let ended = runtime.scheduler.drive(tenant, &meter, budget, work).await;

        let (log, session_variables) = transcript.take();
        let (outcome, replies) = match ended.and_then(|ran| ran.map_err(|trap| traps::explain(trap, &log))) {
            Ok((instance, outcome, replies)) => {
                if matches!(outcome, Outcome::Suspended(_)) {
                    runtime.slots.discard_idle(tenant, *id);
                } else if instance.is_reusable() {
                    runtime.slots.keep_idle(tenant, *id, instance);
                }
                (outcome, replies)
            }
            Err(Stop::Failed(fault)) => (fault.into(), Vec::new()),
            Err(Stop::Aborted(aborted)) => return Err(aborted),
        };
        Ok(Returned { outcome, log, replies, session_variables })
    }
}

/// All of a call that the guest can make slow. It owns what it uses, so that it can move to another thread.
async fn run(
    runtime: Arc<Runtime>,
    start: Start,
    meter: Arc<Meter>,
    transcript: Arc<Transcript>,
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
    let access = Some(Access { step, grants, journal, run, replies: Vec::new(), reply_bytes: 0 });

    let mut instance = match start {
        Start::Idle(mut instance) => {
            let scope = instance.scope();
            (scope.meter, scope.access) = (meter, access);
            instance
        }
        Start::Fresh(component, slot) => {
            Instance::new(component, Scope { runtime, meter, transcript, traffic: None, access }, slot).await?
        }
    };
    let (node, store) = instance.enter();
    let returned = node.call_run(store, &invocation).await?;

    let scope = instance.scope();
    let outcome = outcome::accept(scope, returned).await.map_err(Stop::Failed)?;
    let replies = scope.access.take().map(|access| access.replies).unwrap_or_default();
    Ok((instance, outcome, replies))
}
