//! What the host does unasked: it wakes tenants, renews its lease, follows the other instances, and clears up.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use runnel_control::Control;
use runnel_types::Timestamp;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};
use ulid::Ulid;

use super::{Host, MAX_SLEEP};

/// A tenant is opened this long before its timer, so that opening does not make the timer late.
const OPEN_AHEAD_MS: Timestamp = 1000;
const LOOK_EVERY: Duration = Duration::from_millis(250);
/// Tenants that are opened at once for their timers or at start-up; requests do not wait behind them.
const BACKGROUND_OPENS: usize = 4;
/// How long a change at one instance may go unnoticed at another.
const REFRESH_EVERY: Duration = Duration::from_secs(1);
/// So many renewals fit into a lease, and all but one may fail.
const RENEWALS: u32 = 4;
const CLEAR_UP_EVERY: Duration = Duration::from_secs(60);

/// For each tenant that failed to open: when it is tried next, and the pause before that.
type Setbacks = Mutex<HashMap<Ulid, (Instant, Duration)>>;

pub(super) fn start(host: &Arc<Host>) {
    tokio::spawn(host.stopping.clone().run_until_cancelled_owned(wake(host.clone())));
    tokio::spawn(host.stopping.clone().run_until_cancelled_owned(clear_up(host.clone())));
    if let Some(lease) = host.control().lease_time() {
        // These go on while the host drains. Each has a task, so that a hanging request delays no other.
        tokio::spawn(host.stopped.clone().run_until_cancelled_owned(refresh(host.clone())));
        tokio::spawn(host.stopped.clone().run_until_cancelled_owned(follow(host.clone())));
        tokio::spawn(renew(host.clone(), lease / RENEWALS));
    }
}

async fn wake(host: Arc<Host>) {
    let (turns, setbacks) = (Arc::new(Semaphore::new(BACKGROUND_OPENS)), Arc::<Setbacks>::default());
    loop {
        for id in host.control().due_tenants(host.now() + OPEN_AHEAD_MS) {
            let may_try = setbacks.lock().get(&id).is_none_or(|(retry_at, _)| *retry_at <= Instant::now());
            if host.seats.has(id) {
                setbacks.lock().remove(&id);
            } else if may_try
                && let Ok(turn) = turns.clone().acquire_owned().await
                && let Ok(door) = host.seats.door(id).try_lock_owned()
            {
                let (host, setbacks) = (host.clone(), setbacks.clone());
                tokio::spawn(async move {
                    let opened = host.clone().open(id, door).await;
                    drop(turn);
                    let Err(error) = opened else { return };
                    if host.is_ready() && host.holder_of(id).is_none() {
                        tracing::error!(tenant = %id, %error, "cannot open a tenant that has work to do; trying again");
                    }
                    let mut setbacks = setbacks.lock();
                    let pause = setbacks.get(&id).map_or(LOOK_EVERY, |(_, pause)| MAX_SLEEP.min(*pause * 2));
                    setbacks.insert(id, (Instant::now() + pause, pause));
                });
            }
        }
        sleep(LOOK_EVERY).await;
    }
}

async fn renew(host: Arc<Host>, every: Duration) {
    while host.stopped.run_until_cancelled(sleep(every)).await.is_some() {
        if let Err(error) = host.with_control(Control::renew_lease).await {
            tracing::error!(%error, "cannot renew this instance's lease");
        }
    }
}

async fn refresh(host: Arc<Host>) {
    loop {
        sleep(REFRESH_EVERY).await;
        // A control database that is down has the renewals fail too, and those say so.
        let _ = host.refresh().await;
    }
}

/// Closes the tenants that are no longer this instance's, and applies limits that were changed elsewhere.
async fn follow(host: Arc<Host>) {
    loop {
        sleep(LOOK_EVERY).await;
        for lease in host.seats.leases() {
            let id = lease.tenant;
            let record = host.control().tenant_by_id(id).filter(|record| record.deleted_at.is_none());
            if let Some(record) = record.filter(|_| host.control().is_valid(&lease)) {
                host.apply_limits(&record);
            } else if let Ok(door) = host.seats.door(id).try_lock_owned() {
                tracing::warn!(tenant = %id, "this instance gives up a tenant that is deleted, or whose lease ran out");
                let host = host.clone();
                tokio::spawn(async move { host.close(id, &door).await });
            }
        }
    }
}

async fn clear_up(host: Arc<Host>) {
    loop {
        let cleared = host.with_control(|control| {
            control.expired_tenants()?.into_iter().try_for_each(|id| control.purge(id))?;
            control.destroy_leftovers()
        });
        if let Err(error) = cleared.await {
            tracing::warn!(%error, "a database that is no longer used cannot be destroyed yet");
        }
        sleep(CLEAR_UP_EVERY).await;
    }
}
