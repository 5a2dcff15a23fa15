//! The requests that triggers have refused: their counts since the server started, and their way into the tenant's
//! [record](refusals) of them.
//!
//! A stranger's request must not cost a write. So refusals gather in memory, and a tenant stores them together at
//! intervals. A crash loses those of the last interval.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use runnel_storage::Tx;
use runnel_storage::refusals::{self, Refusal};
use runnel_storage::triggers::Trigger;
use runnel_types::{Code, Fault, Timestamp};
use ulid::Ulid;

use crate::{Tenant, name_tenant};

/// A trigger logs each kind of refusal this often at most, so that a flood does not fill the disk.
const LOG_INTERVAL_MS: Timestamp = 1000;

/// A tenant stores its refusals this often at most.
const STORE_INTERVAL: Duration = Duration::from_secs(5);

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

/// The refusals of a tenant that are not stored yet.
#[derive(Default)]
pub(crate) struct PendingRefusals {
    /// There is one entry for each trigger and code, however many requests arrive.
    by_reason: HashMap<(Ulid, String), Refusal>,
    /// Whether a task is going to store them.
    is_scheduled: bool,
}

/// Returns the operation that stores the tenant's pending refusals. Closing the tenant applies it too.
pub(crate) fn store_pending(tenant: &Tenant) -> impl FnOnce(&mut Tx) -> runnel_storage::Result<()> + use<> {
    let pending = tenant.pending_refusals.clone();
    move |tx| {
        let taken = std::mem::take(&mut pending.lock().by_reason);
        taken.iter().try_for_each(|((trigger, _), refusal)| refusals::record(tx, *trigger, refusal))
    }
}

/// This holds no handle, so that a stranger's request does not keep an idle tenant from being closed.
async fn store_later(tenant: Weak<Tenant>) {
    tokio::time::sleep(STORE_INTERVAL).await;
    let Some(tenant) = tenant.upgrade() else { return };
    tenant.pending_refusals.lock().is_scheduled = false;
    if let Err(error) = tenant.write(store_pending(&tenant)).await {
        tracing::debug!(tenant = tenant.name(), %error, "cannot store refusals");
    }
}

fn add_pending(tenant: &Arc<Tenant>, trigger: Ulid, fault: &Fault) {
    let status = Code::find(&fault.code).unwrap_or(Code::INVALID_ARGUMENT).http_status();
    let mut refusal = Refusal::new(fault, Some(status.into()), tenant.now());
    let (key, mut pending) = ((trigger, fault.code.clone()), tenant.pending_refusals.lock());
    if let Some(earlier) = pending.by_reason.get(&key) {
        (refusal.count, refusal.first_at) = (earlier.count + 1, earlier.first_at);
    }
    pending.by_reason.insert(key, refusal);
    if !std::mem::replace(&mut pending.is_scheduled, true) {
        tokio::spawn(store_later(Arc::downgrade(tenant)));
    }
}

/// Counts, records and logs a request that started no run.
pub(crate) fn record(tenant: &Arc<Tenant>, trigger: &Trigger, fault: &Fault) {
    let fault = &Fault { message: name_tenant(&fault.message, tenant.name()), ..fault.clone() };
    add_pending(tenant, trigger.id, fault);
    tenant.telemetry.record_refusal(trigger.spec.kind.type_name(), fault);
    if let Some(count) = tenant.host.refusals.add(trigger.id, fault, tenant.now()) {
        let (tenant, flow, code, reason) = (tenant.name(), &trigger.flow, &fault.code, &fault.message);
        tracing::warn!(tenant, flow, trigger = %trigger.id, code, reason, count, "refused a request");
    }
}
