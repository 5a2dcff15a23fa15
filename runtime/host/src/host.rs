//! The host of one server: it opens tenants when they are needed, closes them when they are idle, and opens them again
//! for their timers.
//!
//! The control database holds, for each tenant, when it next needs opening. While a tenant is open that time is "at
//! once". So after a crash exactly the tenants that were open are opened again, and setting a timer costs no write
//! there.

mod background;
mod operations;
mod peers;
mod registry;
mod transfer;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
pub use operations::Health;
use runnel_control::Control;
use runnel_outbound::HostPattern;
use runnel_sandbox::Sandbox;
use runnel_storage::Simulator;
use runnel_types::memory::MemoryBudget;
use runnel_types::{Clock, Code, Fault, LimitReporter, Timestamp, system_time};
use tokio::sync::Mutex;
use tokio_util::sync::CancellationToken;
pub use transfer::{RestoreOptions, Restored};
use ulid::Ulid;

use crate::refusals::RefusalLog;
use crate::scheduler::Scheduler;
use crate::telemetry::Telemetry;
use crate::tenant::InFlightBytes;
use crate::{HostConfig, HostLimits, Result};

/// A long sleep is cut into pieces this long, since the clock may be set or the machine suspended meanwhile.
pub(crate) const MAX_SLEEP: Duration = Duration::from_secs(30);

/// Runs the flows of all tenants. A process has one.
///
/// The binary starts it and hands it to the HTTP server. For each request, the server either looks up a webhook with
/// [`Host::find_webhook`], or calls [`Host::authenticate`] and then one function of [`crate::api`]. When the process is
/// told to stop, the server calls [`Host::shutdown`].
pub struct Host {
    pub(crate) config: HostConfig,
    pub(crate) scheduler: Arc<Scheduler>,
    pub(crate) clock: Clock,
    pub(crate) simulator: Option<Arc<dyn Simulator>>,
    pub(crate) started_at: Timestamp,
    pub(crate) stopping: CancellationToken,
    pub(crate) refusals: RefusalLog,
    pub(crate) telemetry: Telemetry,
    pub(crate) memory: MemoryBudget,
    pub(crate) accounts: crate::memory::MemoryAccounts,
    /// Reports the refusals and waits that belong to no particular tenant.
    pub(crate) reporter: LimitReporter,
    pub(crate) body_bytes: InFlightBytes,
    /// The number of open tenants whose writes fail.
    pub(crate) unwritable: AtomicUsize,
    registry: registry::Registry,
    /// Cancelled at the end of a shutdown, once every tenant is closed. `stopping` is cancelled at its start.
    stopped: CancellationToken,
    /// When the last refresh from the control database began, and its outcome.
    last_refresh: Mutex<Option<(Instant, Result<()>)>>,
}

impl Host {
    /// Starts a host. It resumes unfinished work in the background.
    pub fn start(config: HostConfig) -> Arc<Self> {
        Self::with_clock(config, Arc::new(system_time), None)
    }

    /// Starts a host on a given clock, for flow tests and the simulation. A simulator decides the timing and the
    /// failures of its databases.
    pub fn with_clock(mut config: HostConfig, clock: Clock, simulator: Option<Arc<dyn Simulator>>) -> Arc<Self> {
        config.public_url.truncate(config.public_url.trim_end_matches('/').len());
        let telemetry = Telemetry::start(config.telemetry.clone());
        let memory = MemoryBudget::new(config.limits.max_memory_bytes);
        config.sandbox.charge_builtins_to(memory.account(telemetry.server_reporter()));
        let host = Arc::new(Self {
            scheduler: Scheduler::new(config.limits.max_running, config.limits.max_memory_bytes),
            memory,
            accounts: Default::default(),
            reporter: telemetry.server_reporter(),
            telemetry,
            config,
            started_at: clock(),
            clock,
            simulator,
            stopping: CancellationToken::new(),
            refusals: RefusalLog::default(),
            body_bytes: InFlightBytes::default(),
            unwritable: AtomicUsize::new(0),
            registry: registry::Registry::default(),
            stopped: CancellationToken::new(),
            last_refresh: Mutex::default(),
        });
        background::start(&host);
        host
    }

    /// The control database, whose lookups are served from memory. Its writes block, and only the host makes them.
    pub fn control(&self) -> &Arc<Control> {
        &self.config.control
    }

    /// The sandbox in which nodes run.
    pub fn sandbox(&self) -> &Arc<Sandbox> {
        &self.config.sandbox
    }

    /// The limits that hold for every tenant.
    pub fn limits(&self) -> &HostLimits {
        &self.config.limits
    }

    /// Where limits report the refusals and waits that belong to no particular tenant.
    pub fn reporter(&self) -> &LimitReporter {
        &self.reporter
    }

    /// Whether the host accepts events, which it does until it is told to shut down.
    pub fn is_ready(&self) -> bool {
        !self.stopping.is_cancelled()
    }

    /// Whether every open tenant's database takes writes.
    pub fn can_write(&self) -> bool {
        self.unwritable.load(Ordering::Relaxed) == 0
    }

    /// Runs blocking work on the control database without holding an async thread.
    pub(crate) async fn with_control<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Control) -> runnel_control::Result<T> + Send + 'static,
    ) -> Result<T> {
        let control = self.control().clone();
        let result = match self.simulator {
            // A simulation uses no other thread, because its seed could not decide when that thread finishes.
            Some(_) => work(&control),
            None => tokio::task::spawn_blocking(move || work(&control)).await.map_err(task_failed)?,
        };
        Ok(result?)
    }

    /// Changes a tenant's limits, with effect at once.
    pub(crate) async fn set_limits(
        &self,
        name: String,
        changes: Vec<(String, String)>,
    ) -> Result<Arc<runnel_control::Tenant>> {
        // An entry that the egress guard cannot parse would match nothing, and so would leave open what it was meant to
        // close.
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

    pub(crate) fn apply_limits(&self, record: &runnel_control::Tenant) {
        self.scheduler.set_limit(record.id, record.limits.max_concurrent_executions);
    }

    pub(crate) fn record(&self, id: Ulid) -> Result<Arc<runnel_control::Tenant>> {
        self.control()
            .tenant_by_id(id)
            .ok_or_else(|| Fault::new(Code::TENANT_NOT_FOUND, format!("there is no tenant {id}")))
    }

    /// Stops accepting events, lets running runs go on for up to `grace`, and closes the databases. Whatever is
    /// unfinished then resumes at the next start.
    pub async fn shutdown(self: &Arc<Self>, grace: Duration) {
        self.stopping.cancel();
        let drained = async {
            self.scheduler.drain().await;
            for tenant in self.registry.tenants() {
                tenant.outbox.drain().await;
            }
        };
        if tokio::time::timeout(grace, drained).await.is_err() {
            tracing::warn!("some runs or requests did not end in time; they go on at the next start");
        }
        let close = |id| async move { self.close(id, &self.registry.lifecycle_lock(id).lock_owned().await).await };
        let closings: Vec<_> = self.registry.leases().into_iter().map(|lease| close(lease.tenant)).collect();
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
pub(crate) fn check_active(record: &runnel_control::Tenant) -> Result<()> {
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
    Ok(tokio::task::spawn_blocking(work).await.map_err(task_failed)??)
}

/// The fault for a spawned task that panicked or was cancelled.
pub(crate) fn task_failed(error: tokio::task::JoinError) -> Fault {
    Fault::new(Code::INTERNAL, format!("the work was interrupted: {error}"))
}
