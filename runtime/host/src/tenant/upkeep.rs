//! The one task of an open tenant: it recovers runs, fires timers, sweeps, and closes the tenant when idle.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::time::Duration;

use runnel_flow::Timestamp;
use runnel_storage::{events, executions, requests, store, system_time, timers};
use tokio::sync::Notify;

use super::{Tenant, schedules};
use crate::Result;
use crate::host::MAX_SLEEP;
use crate::outbox::Dispatcher;

/// Expired data is absent whether or not it has been swept, so there is no hurry.
const SWEEP_EVERY_MS: Timestamp = 60_000;
/// Rows swept by one operation: few enough that runs are not kept from the writer for long.
const SWEEP_BATCH: u32 = 1000;
/// The pause before work that has failed is tried again, so that a broken database is not hammered.
const RETRY_PAUSE: Duration = Duration::from_millis(500);

pub(crate) struct Upkeep {
    /// No timer is due before this.
    next_timer: AtomicI64,
    must_recover: AtomicBool,
    last_used: AtomicI64,
    changed: Notify,
}

impl Upkeep {
    pub(super) fn new() -> Self {
        Self {
            next_timer: AtomicI64::new(0),
            must_recover: AtomicBool::new(false),
            last_used: system_time().into(),
            changed: Notify::new(),
        }
    }

    pub(crate) fn touch(&self) {
        self.last_used.store(system_time(), Ordering::Relaxed);
    }

    pub(super) fn timer_at(&self, due_at: Timestamp) {
        if due_at < self.next_timer.fetch_min(due_at, Ordering::SeqCst) {
            self.changed.notify_one();
        }
    }

    /// Has memory brought back in line with the database, after a failure.
    pub(crate) fn recover(&self) {
        self.must_recover.store(true, Ordering::SeqCst);
        self.changed.notify_one();
    }
}

pub(super) async fn run(tenant: Arc<Tenant>) {
    let (upkeep, host) = (&tenant.upkeep, &tenant.host);
    let idle_ms = Timestamp::try_from(host.limits().tenant_idle.as_millis()).unwrap_or(Timestamp::MAX);
    let mut next_sweep = 0;
    let mut outcome = wake_runnable(&tenant).await;
    while host.is_ready() {
        if let Err(error) = outcome {
            tracing::error!(tenant = tenant.name(), %error, "upkeep failed; trying again");
            upkeep.recover();
        }
        let now = tenant.now();
        let next_timer = upkeep.next_timer.load(Ordering::SeqCst);
        let close_at = upkeep.last_used.load(Ordering::Relaxed).saturating_add(idle_ms);
        outcome = if upkeep.must_recover.swap(false, Ordering::SeqCst) {
            recover(&tenant).await
        } else if next_timer <= now {
            fire_timers(&tenant).await
        } else if next_sweep <= now {
            sweep(&tenant).await.map(|more| next_sweep = if more { now } else { now + SWEEP_EVERY_MS })
        } else if close_at <= now {
            if next_timer > now.saturating_add(idle_ms) && host.close_if_unused(&tenant).await {
                return;
            }
            upkeep.touch();
            Ok(())
        } else {
            let pause = Duration::from_millis(next_timer.min(next_sweep).min(close_at).abs_diff(now)).min(MAX_SLEEP);
            tokio::select! {
                () = tokio::time::sleep(pause) => {}
                () = upkeep.changed.notified() => {}
                () = host.stopping.cancelled() => {}
            }
            Ok(())
        };
    }
}

async fn wake_runnable(tenant: &Arc<Tenant>) -> Result<()> {
    Dispatcher::wake(tenant);
    tenant.write(executions::runnable).await?.into_iter().for_each(|execution| tenant.wake(execution));
    Ok(())
}

async fn recover(tenant: &Arc<Tenant>) -> Result<()> {
    tokio::time::sleep(RETRY_PAUSE).await;
    tenant.upkeep.timer_at(0);
    tenant.configure(|_| Ok(())).await?;
    wake_runnable(tenant).await
}

async fn fire_timers(tenant: &Tenant) -> Result<()> {
    // Reset first: a timer that is set meanwhile lowers it again.
    tenant.upkeep.next_timer.store(Timestamp::MAX, Ordering::SeqCst);
    let up_since = tenant.host.started_at;
    let next = tenant
        .write(move |tx| timers::fire(tx, |tx, trigger, due| schedules::tick(tx, trigger, due, up_since)))
        .await?;
    tenant.upkeep.timer_at(next.unwrap_or(Timestamp::MAX));
    Ok(())
}

/// Sweeps a batch, and tells whether there may be more.
async fn sweep(tenant: &Tenant) -> Result<bool> {
    tenant
        .write(|tx| {
            let swept = (store::sweep(tx, SWEEP_BATCH as _)? as u64).max(requests::sweep(tx, SWEEP_BATCH)?);
            let swept = swept.max(events::sweep(tx, SWEEP_BATCH)?);
            Ok(swept >= u64::from(SWEEP_BATCH) / 2)
        })
        .await
}
