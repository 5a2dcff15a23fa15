//! The tenants of a server: opened when needed, closed when idle, and woken for their timers.
//!
//! The control database holds, for each tenant, when it next needs opening. While a tenant is open that is "at
//! once", so after a crash exactly the tenants that were open are looked at, and timers cost no write there.

mod keeper;
mod life_cycle;
mod peers;
mod seats;
mod transfer;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
pub use life_cycle::Health;
use runnel_control::Control;
use runnel_outbound::HostPattern;
use runnel_sandbox::Sandbox;
use runnel_storage::Simulator;
use runnel_types::{Clock, Code, Fault, Timestamp, system_time};
use tokio::sync::Mutex;
use tokio_util::sync::CancellationToken;
pub use transfer::{RestoreOptions, Restored};
use ulid::Ulid;

use crate::budget::InHand;
use crate::refusals::RefusalLog;
use crate::scheduler::Scheduler;
use crate::telemetry::Telemetry;
use crate::{HostConfig, HostLimits, Result};

/// A long sleep is cut into pieces this long, since the clock may be set or the machine suspended meanwhile.
pub(crate) const MAX_SLEEP: Duration = Duration::from_secs(30);

/// Runs the flows of all tenants.
pub struct Host {
    pub(crate) config: HostConfig,
    pub(crate) scheduler: Arc<Scheduler>,
    pub(crate) clock: Clock,
    pub(crate) simulator: Option<Arc<dyn Simulator>>,
    pub(crate) started_at: Timestamp,
    pub(crate) stopping: CancellationToken,
    pub(crate) refusals: RefusalLog,
    pub(crate) telemetry: Telemetry,
    pub(crate) bodies: InHand,
    /// The open tenants whose writes fail.
    pub(crate) unwritable: AtomicUsize,
    seats: seats::Seats,
    /// Follows `stopping`, once every tenant is closed.
    stopped: CancellationToken,
    /// When the last look at the control database began, and how it went.
    last_refresh: Mutex<Option<(Instant, Result<()>)>>,
}

impl Host {
    /// Starts a host, which takes up unfinished work in the background.
    pub fn start(config: HostConfig) -> Arc<Self> {
        Self::with_clock(config, Arc::new(system_time), None)
    }

    /// Starts a host on another clock than the system's, and perhaps with a simulator behind its databases.
    pub fn with_clock(mut config: HostConfig, clock: Clock, simulator: Option<Arc<dyn Simulator>>) -> Arc<Self> {
        config.public_url.truncate(config.public_url.trim_end_matches('/').len());
        let host = Arc::new(Self {
            scheduler: Scheduler::new(config.limits.max_running),
            telemetry: Telemetry::start(config.telemetry.clone()),
            config,
            started_at: clock(),
            clock,
            simulator,
            stopping: CancellationToken::new(),
            refusals: RefusalLog::default(),
            bodies: InHand::default(),
            unwritable: AtomicUsize::new(0),
            seats: seats::Seats::default(),
            stopped: CancellationToken::new(),
            last_refresh: Mutex::default(),
        });
        keeper::start(&host);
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
        let result = match self.simulator {
            // No seed decides when another thread would be done.
            Some(_) => work(&control),
            None => tokio::task::spawn_blocking(move || work(&control)).await.map_err(interrupted)?,
        };
        result.map_err(Fault::from)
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

    fn apply_limits(&self, record: &runnel_control::Tenant) {
        self.scheduler.set_limit(record.id, record.limits.max_concurrent_executions);
    }

    fn record(&self, id: Ulid) -> Result<Arc<runnel_control::Tenant>> {
        self.control()
            .tenant_by_id(id)
            .ok_or_else(|| Fault::new(Code::TENANT_NOT_FOUND, format!("there is no tenant {id}")))
    }

    /// Takes no more events, lets running runs go on for up to `grace`, and closes the databases.
    /// Whatever is unfinished then is taken up at the next start.
    pub async fn shutdown(self: &Arc<Self>, grace: Duration) {
        self.stopping.cancel();
        let drained = async {
            self.scheduler.drain().await;
            for tenant in self.open_tenants() {
                tenant.outbox.drain().await;
            }
        };
        if tokio::time::timeout(grace, drained).await.is_err() {
            tracing::warn!("some runs or requests did not end in time; they go on at the next start");
        }
        let close = |id| async move { self.close(id, &self.seats.door(id).lock_owned().await).await };
        let closings: Vec<_> = self.seats.leases().into_iter().map(|lease| close(lease.tenant)).collect();
        join_all(closings).await;
        self.stopped.cancel();
        if let Err(error) = self.with_control(Control::leave).await {
            tracing::warn!(%error, "other instances must wait for this one's lease to run out");
        }
        self.telemetry.finish().await;
    }

    pub(crate) fn now(&self) -> Timestamp {
        (self.clock)()
    }

    pub(crate) fn check_ready(&self) -> Result<()> {
        if self.is_ready() {
            Ok(())
        } else {
            Err(Fault::new(Code::UNAVAILABLE, "the server is shutting down; try again shortly"))
        }
    }
}

/// Refuses a tenant that is suspended or deleted.
pub fn check_active(record: &runnel_control::Tenant) -> Result<()> {
    check_not_deleted(record)?;
    if !record.suspended {
        return Ok(());
    }
    let name = &record.name;
    let message =
        format!("the tenant `{name}` is suspended; its operator can end that with `runnel tenant resume {name}`");
    Err(Fault::new(Code::TENANT_SUSPENDED, message))
}

fn check_not_deleted(record: &runnel_control::Tenant) -> Result<()> {
    if record.deleted_at.is_none() {
        return Ok(());
    }
    let name = &record.name;
    let message =
        format!("the tenant `{name}` is deleted; its operator can undo that with `runnel tenant resume {name}`");
    Err(Fault::new(Code::TENANT_NOT_FOUND, message))
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> runnel_storage::Result<T> + Send + 'static) -> Result<T> {
    Ok(tokio::task::spawn_blocking(work).await.map_err(interrupted)??)
}

pub(crate) fn interrupted(error: tokio::task::JoinError) -> Fault {
    Fault::new(Code::INTERNAL, format!("the work was interrupted: {error}"))
}
