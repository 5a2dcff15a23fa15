//! The tenants of a server: opened when needed, closed when idle, and woken for their timers.
//!
//! The control database holds, for each tenant, when it next needs opening. While a tenant is open that is "at
//! once", so after a crash exactly the tenants that were open are looked at, and timers cost no write there.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::RwLock;
use runnel_control::Control;
use runnel_flow::{Fault, Timestamp};
use runnel_sandbox::Sandbox;
use runnel_sandbox::egress::HostPattern;
use runnel_storage::{executions, outbox, system_time, timers};
use tokio::sync::{Mutex, Semaphore};
use tokio::task::AbortHandle;
use tokio_util::sync::CancellationToken;
use ulid::Ulid;

use crate::budget::InHand;
use crate::refusals::RefusalLog;
use crate::scheduler::Scheduler;
use crate::{HostConfig, HostLimits, Result, Tenant};

/// A tenant is opened this long before its timer, so that opening does not make the timer late.
const OPEN_AHEAD_MS: Timestamp = 1000;
/// A long sleep is cut into pieces this long, since the clock may be set or the machine suspended meanwhile.
pub(crate) const MAX_SLEEP: Duration = Duration::from_secs(30);
/// Tenants that are opened at once for their timers or at start-up; requests do not wait behind them.
const BACKGROUND_OPENS: usize = 4;

/// Runs the flows of all tenants.
pub struct Host {
    pub(crate) config: HostConfig,
    pub(crate) scheduler: Arc<Scheduler>,
    pub(crate) started_at: Timestamp,
    pub(crate) stopping: CancellationToken,
    pub(crate) refusals: RefusalLog,
    pub(crate) bodies: InHand,
    /// The open tenants whose writes fail.
    pub(crate) unwritable: AtomicUsize,
    seats: RwLock<HashMap<Ulid, Arc<Seat>>>,
    background_opens: Semaphore,
}

#[derive(Default)]
struct Seat {
    open: RwLock<Option<Arc<Tenant>>>,
    /// Held while opening or closing. It holds the task that will open the tenant for its next timer.
    alarm: Mutex<Option<AbortHandle>>,
}

impl Host {
    /// Starts a host, which takes up unfinished work in the background.
    pub fn start(mut config: HostConfig) -> Arc<Self> {
        config.public_url.truncate(config.public_url.trim_end_matches('/').len());
        let host = Arc::new(Self {
            scheduler: Scheduler::new(config.limits.max_running),
            config,
            started_at: system_time(),
            stopping: CancellationToken::new(),
            refusals: RefusalLog::default(),
            bodies: InHand::default(),
            unwritable: AtomicUsize::new(0),
            seats: RwLock::default(),
            background_opens: Semaphore::new(BACKGROUND_OPENS),
        });
        for tenant in host.control().tenants() {
            if let (Some(wake_at), Ok(mut alarm)) = (tenant.wake_at, host.seat(tenant.id).alarm.try_lock()) {
                *alarm = Some(host.set_alarm(tenant.id, wake_at));
            }
        }
        host
    }

    /// The control database. Its writes block, so they go through [`Self::with_control`].
    pub fn control(&self) -> &Arc<Control> {
        &self.config.control
    }

    /// Where nodes run.
    pub fn sandbox(&self) -> &Arc<Sandbox> {
        &self.config.sandbox
    }

    /// Bounds that hold for every tenant.
    pub fn limits(&self) -> &HostLimits {
        &self.config.limits
    }

    /// Whether events are taken.
    pub fn is_ready(&self) -> bool {
        !self.stopping.is_cancelled()
    }

    /// Whether every open tenant's database takes writes.
    pub fn can_write(&self) -> bool {
        self.unwritable.load(Ordering::Relaxed) == 0
    }

    /// Uses the control database off the async threads.
    pub async fn with_control<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Control) -> runnel_control::Result<T> + Send + 'static,
    ) -> Result<T> {
        let control = self.control().clone();
        let result = tokio::task::spawn_blocking(move || work(&control)).await.map_err(interrupted)?;
        result.map_err(|error| Fault::new(error.code(), error.to_string()))
    }

    /// Changes a tenant's limits, with effect at once.
    pub async fn set_limits(
        &self,
        name: String,
        changes: Vec<(String, String)>,
    ) -> Result<Arc<runnel_control::Tenant>> {
        // An entry that the guard cannot read would match nothing, and so leave open what it was meant to close.
        for (_, list) in changes.iter().filter(|(limit, _)| limit.starts_with("egress_")) {
            for entry in list.split(',').map(str::trim).filter(|entry| !entry.is_empty()) {
                entry.parse::<HostPattern>()?;
            }
        }
        let scheduler = self.scheduler.clone();
        self.with_control(move |control| {
            let tenant = control.set_limits(&name, &changes)?;
            scheduler.set_limit(tenant.id, tenant.limits.max_concurrent_executions);
            Ok(tenant)
        })
        .await
    }

    /// A tenant, opened if need be. It stays open while the handle is held.
    pub async fn tenant(self: &Arc<Self>, id: Ulid) -> Result<Arc<Tenant>> {
        let seat = self.seat(id);
        let open = seat.open.read().clone();
        let tenant = match open {
            Some(tenant) => tenant,
            None => tokio::spawn(self.clone().open(id, seat)).await.map_err(interrupted)??,
        };
        tenant.upkeep.touch();
        tenant.database().set_quota(tenant.record().limits.max_storage_mb << 20);
        Ok(tenant)
    }

    /// Takes no more events, lets running runs go on for up to `grace`, and closes the databases.
    /// Whatever is unfinished then is taken up at the next start.
    pub async fn shutdown(self: &Arc<Self>, grace: Duration) {
        self.stopping.cancel();
        let seats = || self.seats.read().values().cloned().collect::<Vec<_>>();
        let drained = async {
            self.scheduler.drain().await;
            for seat in seats() {
                let open = seat.open.read().clone();
                if let Some(tenant) = open {
                    tenant.outbox.drain().await;
                }
            }
        };
        if tokio::time::timeout(grace, drained).await.is_err() {
            tracing::warn!("some runs or requests did not end in time; they go on at the next start");
        }
        for seat in seats() {
            let _opening = seat.alarm.lock().await;
            let open = seat.open.write().take();
            if let Some(tenant) = open {
                self.close(&tenant).await;
            }
        }
    }

    /// Closes the tenant if nobody but its seat and the caller holds it.
    pub(crate) async fn close_if_unused(self: &Arc<Self>, tenant: &Arc<Tenant>) -> bool {
        let seat = self.seat(tenant.id());
        let mut alarm = seat.alarm.lock().await;
        if seat.open.write().take_if(|open| Arc::strong_count(open) == 2).is_none() {
            return false;
        }
        *alarm = self.close(tenant).await.map(|wake_at| self.set_alarm(tenant.id(), wake_at));
        true
    }

    fn seat(&self, id: Ulid) -> Arc<Seat> {
        let seat = self.seats.read().get(&id).cloned();
        seat.unwrap_or_else(|| self.seats.write().entry(id).or_default().clone())
    }

    async fn open(self: Arc<Self>, id: Ulid, seat: Arc<Seat>) -> Result<Arc<Tenant>> {
        let mut alarm = seat.alarm.lock().await;
        let open = seat.open.read().clone();
        if let Some(tenant) = open {
            return Ok(tenant);
        }
        self.check_ready()?;
        let record = self
            .control()
            .tenant_by_id(id)
            .ok_or_else(|| Fault::new("TENANT_NOT_FOUND", format!("there is no tenant {id}")))?;
        if record.wake_at != Some(0) {
            self.with_control(move |control| control.set_wake_at(id, Some(0))).await?;
        }
        let tenant = Tenant::open(self.clone(), record).await?;
        *seat.open.write() = Some(tenant.clone());
        alarm.take().inspect(AbortHandle::abort);
        Ok(tenant)
    }

    /// Closes a tenant's database, and tells when it next needs opening.
    async fn close(&self, tenant: &Tenant) -> Option<Timestamp> {
        let last = tenant.database().close_after(|tx| match executions::any_runnable(tx)? || outbox::any_due(tx)? {
            true => Ok(Some(0)),
            false => timers::next_due(tx),
        });
        let (id, wake_at) = (tenant.id(), last.await.unwrap_or(Some(0)));
        tracing::debug!(tenant = tenant.name(), "closed the tenant's database");
        if let Err(error) = self.with_control(move |control| control.set_wake_at(id, wake_at)).await {
            tracing::warn!(tenant = tenant.name(), %error, "the tenant will be opened needlessly at the next start");
        }
        wake_at
    }

    fn set_alarm(self: &Arc<Self>, id: Ulid, wake_at: Timestamp) -> AbortHandle {
        let host = self.clone();
        let alarm = async move {
            while let Ok(millis @ 1..) = u64::try_from(wake_at - OPEN_AHEAD_MS - system_time()) {
                tokio::time::sleep(Duration::from_millis(millis).min(MAX_SLEEP)).await;
            }
            while host.is_ready() {
                let turn = host.background_opens.acquire().await;
                let Err(error) = host.tenant(id).await else { return };
                drop(turn);
                tracing::error!(tenant = %id, %error, "cannot open a tenant that has work to do; trying again");
                tokio::time::sleep(MAX_SLEEP).await;
            }
        };
        tokio::spawn(alarm).abort_handle()
    }

    pub(crate) fn now(&self) -> Timestamp {
        system_time()
    }

    pub(crate) fn check_ready(&self) -> Result<()> {
        if self.is_ready() {
            Ok(())
        } else {
            Err(Fault::new("UNAVAILABLE", "the server is shutting down; try again shortly"))
        }
    }
}

pub(crate) fn interrupted(error: tokio::task::JoinError) -> Fault {
    Fault::new("INTERNAL", format!("the work was interrupted: {error}"))
}
