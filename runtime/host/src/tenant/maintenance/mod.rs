//! What an open tenant does without being asked: it recovers runs, fires timers, deletes old data, and closes when idle.

pub(super) mod canary;
pub(super) mod pipes;
mod schedules;
mod sweep;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::time::Duration;

use runnel_storage::pipes::PipeLog;
use runnel_storage::quota::exempt;
use runnel_storage::{Database, executions, space, timers};
use runnel_types::Timestamp;
use tokio::sync::Notify;
use ulid::Ulid;

use super::{Runs, Tenant};
use crate::crash_loop::LeftoverRuns;
use crate::outbox::Dispatcher;
use crate::{Host, Result};

/// How often the size of the write-ahead log is checked.
const WAL_CHECK_INTERVAL_MS: Timestamp = 250;
/// A write-ahead log of this size is restarted. It is twice the size that the log is truncated to, and eight times
/// what the log holds when no reader keeps it from restarting by itself.
const MAX_WAL_BYTES: u64 = 32 << 20;
/// The pause before failed work is tried again, so that a broken database is not hammered.
const RETRY_PAUSE: Duration = Duration::from_millis(500);

/// The part of a tenant that knows what background work is due.
///
/// Notices and failures record here what is to be done and wake the tenant's one maintenance task, [`run`], which does
/// it. That task holds no [`TenantHandle`](super::TenantHandle), since it is the one that closes an idle tenant.
pub(crate) struct Maintenance {
    pub(crate) leftover_runs: LeftoverRuns,
    pipes: pipes::Replayer,
    /// No timer is due before this time.
    next_timer: AtomicI64,
    next_sweep: AtomicI64,
    must_recover: AtomicBool,
    /// Whether a commit has failed, and no trial write has succeeded since.
    unwritable: AtomicBool,
    restarting_wal: AtomicBool,
    changed: Notify,
}

impl Maintenance {
    pub(super) fn new(host: &Host, tenant: Ulid, database: Database) -> Self {
        Self {
            pipes: pipes::Replayer::new(PipeLog::new(host.control().pipe_log(tenant), database)),
            leftover_runs: LeftoverRuns::default(),
            next_timer: AtomicI64::new(0),
            next_sweep: AtomicI64::new(0),
            must_recover: AtomicBool::new(false),
            unwritable: AtomicBool::new(false),
            restarting_wal: AtomicBool::new(false),
            changed: Notify::new(),
        }
    }

    /// The log of the rows that pipes could not write to their tables.
    pub(crate) fn pipe_log(&self) -> &PipeLog {
        &self.pipes.log
    }

    /// Makes the task look at the timer table no later than `due_at`.
    pub(crate) fn on_timer_set(&self, due_at: Timestamp) {
        if due_at < self.next_timer.fetch_min(due_at, Ordering::SeqCst) {
            self.changed.notify_one();
        }
    }

    pub(super) fn on_commit_failed(&self) {
        self.unwritable.store(true, Ordering::SeqCst);
        self.request_recovery();
    }

    /// Makes the task reload the catalogue, the timers and the runnable runs, because a failure may have left memory
    /// and database out of step.
    pub(crate) fn request_recovery(&self) {
        self.must_recover.store(true, Ordering::SeqCst);
        self.changed.notify_one();
    }

    /// Whether a commit has failed, and no trial write has succeeded since.
    pub(crate) fn is_unwritable(&self) -> bool {
        self.unwritable.load(Ordering::SeqCst)
    }
}

/// Starts a sweep at once if the history of runs, now `bytes` in size, has outgrown its limit.
pub(super) fn on_history_grew(tenant: &Tenant, bytes: u64) {
    if bytes > sweep::retention(tenant).bytes {
        tenant.maintenance.next_sweep.store(0, Ordering::SeqCst);
        tenant.maintenance.changed.notify_one();
    }
}

/// The maintenance task. Each pass does the most urgent thing that is due, or sleeps until something is.
pub(super) async fn run(tenant: Arc<Tenant>) {
    let Tenant { maintenance, lifecycle, host, .. } = &*tenant;
    let idle_ms = Timestamp::try_from(host.limits().tenant_idle.as_millis()).unwrap_or(Timestamp::MAX);
    let mut sweeping = None;
    let mut outcome = wake_runnable(&tenant).await;
    while !lifecycle.closing.is_cancelled() {
        if let Err(error) = outcome {
            tracing::error!(tenant = tenant.name(), %error, "maintenance failed; trying again");
            maintenance.request_recovery();
        }
        let now = tenant.now();
        let next_timer = maintenance.next_timer.load(Ordering::SeqCst);
        let next_sweep = maintenance.next_sweep.load(Ordering::SeqCst);
        let close_at = lifecycle.last_used().saturating_add(idle_ms);
        outcome = if maintenance.must_recover.swap(false, Ordering::SeqCst) {
            recover(&tenant).await
        } else if next_timer <= now {
            fire_timers(&tenant).await
        } else if let Some(stage) = sweeping.take() {
            restart_long_wal(&tenant);
            sweep::batch(&tenant, stage).await.map(|next| sweeping = next)
        } else if next_sweep <= now {
            maintenance.next_sweep.store(now + sweep::interval_ms(&tenant), Ordering::SeqCst);
            sweeping = Some(sweep::Stage::default());
            Ok(())
        } else if close_at <= now {
            if next_timer > now.saturating_add(idle_ms) && host.close_if_idle(&tenant).await {
                return;
            }
            lifecycle.touch(now);
            Ok(())
        } else {
            restart_long_wal(&tenant);
            let next = next_timer.min(next_sweep).min(close_at).min(now + WAL_CHECK_INTERVAL_MS);
            let pause = Duration::from_millis(next.abs_diff(now));
            tokio::select! {
                biased;
                () = tokio::time::sleep(pause) => {}
                () = maintenance.changed.notified() => {}
                () = lifecycle.closing.cancelled() => {}
            }
            Ok(())
        };
    }
}

/// Queues every stored run that has work to do, and starts sending the outbox.
async fn wake_runnable(tenant: &Arc<Tenant>) -> Result<()> {
    Dispatcher::wake(tenant);
    tenant.write(executions::runnable).await?.into_iter().for_each(|run| Runs::wake(tenant, run));
    Ok(())
}

async fn recover(tenant: &Arc<Tenant>) -> Result<()> {
    tokio::time::sleep(RETRY_PAUSE).await;
    if tenant.maintenance.is_unwritable() {
        // While the disk is full, runs would only repeat their requests and fail again, so a trial write comes first.
        tenant.write(exempt(space::probe)).await?;
        tenant.write(exempt(space::end_probe)).await?;
        tenant.maintenance.unwritable.store(false, Ordering::SeqCst);
    }
    tenant.maintenance.on_timer_set(0);
    tenant.configure(|_| Ok(())).await?;
    wake_runnable(tenant).await
}

async fn fire_timers(tenant: &Tenant) -> Result<()> {
    // This is reset before the write, so that a timer which is set meanwhile lowers it again.
    tenant.maintenance.next_timer.store(Timestamp::MAX, Ordering::SeqCst);
    let up_since = tenant.is_active().then_some(tenant.host.started_at);
    let next = tenant
        .write(exempt(move |tx| timers::fire(tx, |tx, trigger, due| schedules::tick(tx, trigger, due, up_since))))
        .await?;
    tenant.maintenance.on_timer_set(next.unwrap_or(Timestamp::MAX));
    Ok(())
}

/// Restarts a write-ahead log that has grown long. That waits for slow reads, so a separate task does it.
fn restart_long_wal(tenant: &Arc<Tenant>) {
    if tenant.database.wal_bytes() > MAX_WAL_BYTES && !tenant.maintenance.restarting_wal.swap(true, Ordering::SeqCst) {
        let tenant = tenant.keep_open();
        tokio::spawn(async move {
            if let Err(error) = tenant.database.restart_wal().await {
                tracing::warn!(tenant = tenant.name(), %error, "cannot cut the write-ahead log back");
            }
            tenant.maintenance.restarting_wal.store(false, Ordering::SeqCst);
        });
    }
}
