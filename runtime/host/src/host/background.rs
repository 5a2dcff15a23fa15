//! The host's background tasks. They open tenants that have work, follow the changes that other instances make, take
//! scheduled backups, and destroy databases that are no longer used.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use runnel_control::Provider;
use runnel_db::ThreadLimit;
use runnel_types::Timestamp;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};
use ulid::Ulid;

use super::{Host, MAX_SLEEP, backups};

/// A tenant is opened this long before its timer, so that opening does not make the timer late.
const OPEN_AHEAD_MS: Timestamp = 1000;
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// How many local tenants, and how many remote ones, are opened at the same time for their timers or at start-up.
/// Requests do not wait behind these.
const BACKGROUND_OPENS: usize = 4;
/// How long a change at one instance may go unnoticed at another.
const REFRESH_INTERVAL: Duration = Duration::from_secs(1);
const CLEANUP_INTERVAL: Duration = Duration::from_secs(60);

/// For each tenant that failed to open, the time of the next attempt and the length of the pause before it.
type Backoffs = Mutex<HashMap<Ulid, (Instant, Duration)>>;

pub(super) fn start(host: &Arc<Host>) {
    // Remote tenants have a task of their own, so that a database server that hangs keeps no local tenant closed.
    for is_local in [true, false] {
        tokio::spawn(host.stopping.clone().run_until_cancelled_owned(open_due_tenants(host.clone(), is_local)));
    }
    if let Some(schedule) = host.config.backups.clone() {
        tokio::spawn(host.stopping.clone().run_until_cancelled_owned(backups::run(host.clone(), schedule)));
    }
    tokio::spawn(host.stopping.clone().run_until_cancelled_owned(clean_up(host.clone())));
    if host.control().lease_time().is_some() {
        // These two go on while the host drains. Each has its own task, so that a hanging request delays no other.
        tokio::spawn(host.stopped.clone().run_until_cancelled_owned(refresh(host.clone())));
        tokio::spawn(host.stopped.clone().run_until_cancelled_owned(apply_control_changes(host.clone())));
    }
}

async fn open_due_tenants(host: Arc<Host>, is_local: bool) {
    let (permits, backoffs) = (Arc::new(Semaphore::new(BACKGROUND_OPENS)), Arc::<Backoffs>::default());
    loop {
        let is_selected =
            |id: &Ulid| host.record(*id).is_ok_and(|record| (record.placement.provider == Provider::Local) == is_local);
        for id in host.control().due_tenants(host.now() + OPEN_AHEAD_MS).into_iter().filter(is_selected) {
            let may_try = backoffs.lock().get(&id).is_none_or(|(retry_at, _)| *retry_at <= Instant::now());
            if host.registry.contains(id) {
                backoffs.lock().remove(&id);
            } else if may_try
                && let Ok(permit) = permits.clone().acquire_owned().await
                && let Ok(guard) = host.registry.lifecycle_lock(id).try_lock_owned()
            {
                let (host, backoffs) = (host.clone(), backoffs.clone());
                tokio::spawn(async move {
                    let opened = host.clone().open(id, guard).await;
                    drop(permit);
                    let Err(error) = opened else { return };
                    if host.is_ready() && host.holder_of(id).is_none() {
                        tracing::error!(tenant = %id, %error, "cannot open a tenant that has work to do; trying again");
                    }
                    let mut backoffs = backoffs.lock();
                    let pause = backoffs.get(&id).map_or(POLL_INTERVAL, |(_, pause)| MAX_SLEEP.min(*pause * 2));
                    backoffs.insert(id, (Instant::now() + pause, pause));
                });
            }
        }
        sleep(POLL_INTERVAL).await;
    }
}

async fn refresh(host: Arc<Host>) {
    loop {
        sleep(REFRESH_INTERVAL).await;
        // If the control database is down, renewing the lease fails too, and that failure is logged.
        let _ = host.refresh().await;
    }
}

/// Closes the tenants that are no longer this instance's, and applies limits that were changed elsewhere.
async fn apply_control_changes(host: Arc<Host>) {
    loop {
        sleep(POLL_INTERVAL).await;
        for lease in host.registry.leases() {
            let id = lease.tenant;
            let record = host.control().tenant_by_id(id).filter(|record| record.deleted_at.is_none());
            if let Some(record) = record.filter(|_| host.control().is_valid(&lease)) {
                host.apply_limits(&record);
            } else if let Ok(guard) = host.registry.lifecycle_lock(id).try_lock_owned() {
                tracing::warn!(tenant = %id, "this instance gives up a tenant that is deleted, or whose lease ran out");
                let host = host.clone();
                tokio::spawn(async move { host.close(id, &guard).await });
            }
        }
    }
}

async fn clean_up(host: Arc<Host>) {
    loop {
        let cleared = host.with_provider(ThreadLimit::default(), |control| {
            control.redo_log().truncate();
            control.remove_old_working_copies();
            control.expired_tenants()?.into_iter().try_for_each(|id| control.purge(id))?;
            control.destroy_leftovers()
        });
        if let Err(error) = cleared.await {
            tracing::warn!(%error, "a database that is no longer used cannot be destroyed yet");
        }
        sleep(CLEANUP_INTERVAL).await;
    }
}
