//! The requests that triggers have refused since the server started.
//!
//! They are counted in memory, since a stranger's requests must cost no write.

use std::collections::{BTreeMap, HashMap};

use parking_lot::Mutex;
use runnel_storage::triggers::Trigger;
use runnel_types::{Fault, Timestamp};
use ulid::Ulid;

use crate::Tenant;

/// A trigger logs each kind of refusal this often at most, so that a flood does not fill the disk.
const LOG_INTERVAL_MS: Timestamp = 1000;

/// The requests that one trigger has refused.
#[derive(Clone, Debug, Default)]
pub struct Refusals {
    /// The number of refusals, by error code.
    pub counts: BTreeMap<String, u64>,
    /// The latest refusal and its time.
    pub last: Option<(Fault, Timestamp)>,
    logged_at: BTreeMap<String, Timestamp>,
}

#[derive(Default)]
pub(crate) struct RefusalLog(Mutex<HashMap<Ulid, Refusals>>);

impl RefusalLog {
    pub(crate) fn of(&self, trigger: Ulid) -> Refusals {
        self.0.lock().get(&trigger).cloned().unwrap_or_default()
    }

    /// Counts a refusal. If it is to be logged, this gives the number of refusals with its code so far.
    fn add(&self, trigger: Ulid, fault: &Fault, now: Timestamp) -> Option<u64> {
        let mut all = self.0.lock();
        let refusals = all.entry(trigger).or_default();
        refusals.last = Some((fault.clone(), now));
        let count = refusals.counts.entry(fault.code.clone()).or_default();
        *count += 1;
        let logged_at = refusals.logged_at.entry(fault.code.clone()).or_insert(Timestamp::MIN);
        (now >= logged_at.saturating_add(LOG_INTERVAL_MS)).then(|| {
            *logged_at = now;
            *count
        })
    }
}

/// Counts and logs a request that started no run.
pub(crate) fn record(tenant: &Tenant, trigger: &Trigger, fault: &Fault) {
    tenant.telemetry.record_refusal(trigger.spec.kind.type_name(), fault);
    if let Some(count) = tenant.host.refusals.add(trigger.id, fault, tenant.now()) {
        let (tenant, flow, code, reason) = (tenant.name(), &trigger.flow, &fault.code, &fault.message);
        tracing::warn!(tenant, flow, trigger = %trigger.id, code, reason, count, "refused a request");
    }
}
