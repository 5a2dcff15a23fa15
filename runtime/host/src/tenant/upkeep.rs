//! The one task of an open tenant: it recovers runs, fires timers, sweeps, and closes the tenant when idle.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::time::Duration;

use runnel_storage::{executions, space, timers};
use runnel_types::Timestamp;
use tokio::sync::Notify;

use super::sweeping::Stage;
use super::{Tenant, schedules};
use crate::outbox::Dispatcher;
use crate::{Host, Result};

/// How often the write-ahead log is looked at.
const LOOK_AT_LOG_EVERY_MS: Timestamp = 250;
/// Twice what the log is cut back to, and eight times what it holds when nothing keeps it from starting over.
const LONG_LOG_BYTES: u64 = 32 << 20;
/// The pause before work that has failed is tried again, so that a broken database is not hammered.
const RETRY_PAUSE: Duration = Duration::from_millis(500);

pub(crate) struct Upkeep {
    /// No timer is due before this.
    next_timer: AtomicI64,
    must_recover: AtomicBool,
    /// Whether a commit has failed, and no trial write has succeeded since.
    unwritable: AtomicBool,
    next_sweep: AtomicI64,
    restarting_log: AtomicBool,
    last_used: AtomicI64,
    changed: Notify,
}

impl Upkeep {
    pub(super) fn new(now: Timestamp) -> Self {
        Self {
            next_timer: AtomicI64::new(0),
            must_recover: AtomicBool::new(false),
            unwritable: AtomicBool::new(false),
            next_sweep: AtomicI64::new(0),
            restarting_log: AtomicBool::new(false),
            last_used: now.into(),
            changed: Notify::new(),
        }
    }

    pub(crate) fn touch(&self, now: Timestamp) {
        self.last_used.store(now, Ordering::Relaxed);
    }

    pub(crate) fn last_used(&self) -> Timestamp {
        self.last_used.load(Ordering::Relaxed)
    }

    pub(crate) fn timer_at(&self, due_at: Timestamp) {
        if due_at < self.next_timer.fetch_min(due_at, Ordering::SeqCst) {
            self.changed.notify_one();
        }
    }

    pub(super) fn sweep_soon(&self) {
        self.next_sweep.store(0, Ordering::SeqCst);
        self.changed.notify_one();
    }

    pub(super) fn write_failed(&self, host: &Host) {
        if !self.unwritable.swap(true, Ordering::SeqCst) {
            host.unwritable.fetch_add(1, Ordering::Relaxed);
        }
        self.recover();
    }

    pub(super) fn forget_failure(&self, host: &Host) {
        if self.unwritable.swap(false, Ordering::SeqCst) {
            host.unwritable.fetch_sub(1, Ordering::Relaxed);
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
    let mut sweeping = None;
    let mut outcome = wake_runnable(&tenant).await;
    while !tenant.closing.is_cancelled() {
        if let Err(error) = outcome {
            tracing::error!(tenant = tenant.name(), %error, "upkeep failed; trying again");
            upkeep.recover();
        }
        let now = tenant.now();
        let next_timer = upkeep.next_timer.load(Ordering::SeqCst);
        let next_sweep = upkeep.next_sweep.load(Ordering::SeqCst);
        let close_at = upkeep.last_used.load(Ordering::Relaxed).saturating_add(idle_ms);
        outcome = if upkeep.must_recover.swap(false, Ordering::SeqCst) {
            recover(&tenant).await
        } else if next_timer <= now {
            fire_timers(&tenant).await
        } else if let Some(stage) = sweeping.take() {
            tend_log(&tenant);
            tenant.sweep(stage).await.map(|next| sweeping = next)
        } else if next_sweep <= now {
            upkeep.next_sweep.store(now + tenant.sweep_pause_ms(), Ordering::SeqCst);
            sweeping = Some(Stage::default());
            Ok(())
        } else if close_at <= now {
            if next_timer > now.saturating_add(idle_ms) && host.close_if_unused(&tenant).await {
                return;
            }
            upkeep.touch(now);
            Ok(())
        } else {
            tend_log(&tenant);
            let next = next_timer.min(next_sweep).min(close_at).min(now + LOOK_AT_LOG_EVERY_MS);
            let pause = Duration::from_millis(next.abs_diff(now));
            tokio::select! {
                biased;
                () = tokio::time::sleep(pause) => {}
                () = upkeep.changed.notified() => {}
                () = tenant.closing.cancelled() => {}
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
    if tenant.upkeep.unwritable.load(Ordering::SeqCst) {
        // Runs that are taken up while there is no room would only repeat their requests and fail again.
        tenant.write(space::probe).await?;
        tenant.write(space::end_probe).await?;
        tenant.upkeep.forget_failure(&tenant.host);
    }
    tenant.upkeep.timer_at(0);
    tenant.configure(|_| Ok(())).await?;
    wake_runnable(tenant).await
}

async fn fire_timers(tenant: &Tenant) -> Result<()> {
    // Reset first: a timer that is set meanwhile lowers it again.
    tenant.upkeep.next_timer.store(Timestamp::MAX, Ordering::SeqCst);
    let up_since = tenant.takes_events().then_some(tenant.host.started_at);
    let next = tenant
        .write(move |tx| timers::fire(tx, |tx, trigger, due| schedules::tick(tx, trigger, due, up_since)))
        .await?;
    tenant.upkeep.timer_at(next.unwrap_or(Timestamp::MAX));
    Ok(())
}

/// Cuts a long log back. The reads that it waits for may be slow, so timers do not wait with it.
fn tend_log(tenant: &Arc<Tenant>) {
    if tenant.database.log_bytes() > LONG_LOG_BYTES && !tenant.upkeep.restarting_log.swap(true, Ordering::SeqCst) {
        let tenant = tenant.clone();
        tokio::spawn(async move {
            if let Err(error) = tenant.database.restart_log().await {
                tracing::warn!(tenant = tenant.name(), %error, "cannot cut the write-ahead log back");
            }
            tenant.upkeep.restarting_log.store(false, Ordering::SeqCst);
        });
    }
}
