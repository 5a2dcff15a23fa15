//! A tenant whose database is open.

mod admission;
mod callers;
mod canary;
mod catalog;
mod outbound;
mod pipes;
mod presence;
mod schedules;
mod sweeping;
mod upkeep;

use std::sync::{Arc, OnceLock, Weak};

pub use callers::Answer;
pub(crate) use callers::Caller;
pub(crate) use catalog::Hook;
use parking_lot::{Mutex, RwLock};
pub(crate) use presence::Presence;
use runnel_db::Location;
use runnel_sandbox::TenantShare;
use runnel_storage::{Database, Ids, Notice, Options, Tx, secrets};
use runnel_types::{Code, Fault, Timestamp};
use tokio::sync::{Semaphore, broadcast, watch};
use tokio_util::sync::CancellationToken;
use ulid::Ulid;

use crate::chat::Bots;
use crate::links::LinkKey;
use crate::outbox::{Dispatcher, consent};
use crate::{Host, Result};

/// Changes of status that a slow watcher may fall behind by before it misses some.
const STATUS_BACKLOG: usize = 4096;
/// How many of one tenant's runs may be setting out at once, for each async thread. The threads serve tasks in order
/// of arrival, so this bounds how much of a flood another tenant's run finds ahead of it at each of its steps.
const SETTING_OUT_PER_THREAD: usize = 32;

/// One tenant's flows, runs and data.
pub struct Tenant {
    pub(crate) host: Arc<Host>,
    /// Tells the tenant's own tasks to end: its database is about to close, or the host is stopping.
    pub(crate) closing: CancellationToken,
    pub(crate) share: TenantShare,
    pub(crate) telemetry: Arc<crate::telemetry::TenantTelemetry>,
    pub(crate) link_key: LinkKey,
    pub(crate) callers: Arc<callers::Callers>,
    pub(crate) upkeep: upkeep::Upkeep,
    pub(crate) bodies: crate::budget::InHand,
    pub(crate) outbox: Dispatcher,
    pub(crate) bots: Arc<Bots>,
    pub(crate) tag_rates: canary::TagRates,
    pub(crate) events_appended: watch::Sender<()>,
    /// A run holds a permit from when it is taken up until it ends, waits or proves slow.
    pub(crate) setting_out: Semaphore,
    /// The record as it was when the tenant was opened.
    opened_as: Arc<runnel_control::Tenant>,
    database: Database,
    catalog: RwLock<Arc<catalog::Catalog>>,
    /// Held while the catalog changes, so that memory takes the changes in the order that the database did.
    configuring: tokio::sync::Mutex<()>,
    flows: catalog::Flows,
    runs: presence::Runs,
    pipes: pipes::Pipes,
    hourly: Mutex<Option<admission::Window>>,
    ids: Mutex<Ids>,
    statuses: OnceLock<broadcast::Sender<Ulid>>,
}

impl Tenant {
    pub(crate) async fn open(
        host: Arc<Host>,
        record: Arc<runnel_control::Tenant>,
        location: Location,
    ) -> Result<Arc<Self>> {
        let this = Arc::new(OnceLock::<Weak<Self>>::new());
        let listening = this.clone();
        let listener = Arc::new(move |notice| {
            if let Some(tenant) = listening.get().and_then(Weak::upgrade) {
                tenant.hear(notice);
            }
        });
        let asker = consent::asker(this.clone());
        let telemetry = host.telemetry.tenant(record.id, &record.name);
        let observing = telemetry.clone();
        let observer = Arc::new(move |measurement| observing.observe(measurement));
        let (clock, simulator) = (host.clock.clone(), host.simulator.clone());
        let options = Options { observer, limits: host.limits().data, listener, asker, clock, simulator };
        let database = Database::open(location, options).await?;
        database.set_quota(record.limits.max_storage_mb << 20);
        let mut fresh = [0; 32];
        getrandom::fill(&mut fresh)
            .map_err(|error| Fault::new(Code::INTERNAL, format!("no random numbers: {error}")))?;
        fresh = host.simulator.as_ref().map_or(fresh, |simulator| fresh.map(|_| simulator.random() as u8));
        let link_key = database.write(move |tx| secrets::link_key(tx, fresh)).await?;
        host.scheduler.set_limit(record.id, record.limits.max_concurrent_executions);
        let threads = tokio::runtime::Handle::current().metrics().num_workers();

        let tenant = Arc::new(Self {
            pipes: pipes::Pipes::new(host.control().pipe_log(record.id), database.clone()),
            closing: host.stopping.child_token(),
            share: host.sandbox().tenant_share(),
            ids: Mutex::new(Ids::new(host.simulator.clone())),
            host,
            telemetry,
            link_key: LinkKey::new(&link_key),
            callers: Arc::default(),
            upkeep: upkeep::Upkeep::new(database.now()),
            bodies: Default::default(),
            outbox: Dispatcher::default(),
            events_appended: watch::Sender::new(()),
            setting_out: Semaphore::new(SETTING_OUT_PER_THREAD * threads),
            bots: Arc::default(),
            tag_rates: canary::TagRates::default(),
            opened_as: record,
            database,
            catalog: RwLock::default(),
            configuring: tokio::sync::Mutex::new(()),
            flows: catalog::Flows::default(),
            runs: presence::Runs::default(),
            hourly: Mutex::new(None),
            statuses: OnceLock::new(),
        });
        this.get_or_init(|| Arc::downgrade(&tenant));
        tenant.configure(|_| Ok(())).await?;
        tokio::spawn(upkeep::run(tenant.clone()));
        Ok(tenant)
    }

    /// The tenant's id.
    pub fn id(&self) -> Ulid {
        self.opened_as.id
    }

    /// The tenant's name.
    pub fn name(&self) -> &str {
        &self.opened_as.name
    }

    /// The tenant's database. Deployments, tags, triggers, `env` and secrets change through [`Self::configure`].
    pub fn database(&self) -> &Database {
        &self.database
    }

    /// Reads what is durable.
    pub async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Tx) -> runnel_storage::Result<T> + Send + 'static,
    ) -> Result<T> {
        Ok(self.database.read(work).await?)
    }

    /// Makes a change, whole or not at all, and waits until it is durable.
    pub async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Tx) -> runnel_storage::Result<T> + Send + 'static,
    ) -> Result<T> {
        Ok(self.database.write(work).await?)
    }

    /// The tenant's present limits and egress lists.
    pub(crate) fn record(&self) -> Arc<runnel_control::Tenant> {
        self.host.control().tenant_by_id(self.id()).unwrap_or_else(|| self.opened_as.clone())
    }

    /// Whether it is neither suspended nor deleted.
    pub(crate) fn takes_events(&self) -> bool {
        self.record().is_active()
    }

    /// Once the database is closed, has the drivers find that out, and tells the callers who still wait.
    pub(crate) fn dismiss(&self) {
        self.runs.ring_all();
        self.callers.dismiss();
    }

    /// A secret's value, if it is set.
    pub(crate) fn secret(&self, name: &str) -> Option<String> {
        let catalog = self.catalog();
        let stored = catalog.secrets.iter().find(|stored| stored.name == name)?;
        let opened = self.host.control().cipher(self.id()).and_then(|cipher| cipher.open(name, &stored.sealed));
        let bytes = opened
            .inspect_err(|error| tracing::error!(tenant = self.name(), secret = name, %error, "cannot open a secret"));
        String::from_utf8(bytes.ok()?).ok()
    }

    pub(crate) fn now(&self) -> Timestamp {
        self.database.now()
    }

    pub(crate) fn new_id(&self, now: Timestamp) -> Ulid {
        self.ids.lock().next(now)
    }

    /// The ids of runs as their statuses change.
    pub(crate) fn statuses(&self) -> broadcast::Receiver<Ulid> {
        let receiver = self.statuses.get_or_init(|| broadcast::Sender::new(STATUS_BACKLOG)).subscribe();
        self.database.report_status(true);
        receiver
    }

    fn hear(self: &Arc<Self>, notice: Notice) {
        match notice {
            Notice::Runnable(execution) => self.wake(execution),
            Notice::Canary(split) => self.check_canary(split),
            Notice::PipeLog => self.replay_pipes(),
            Notice::Stopped(execution) => self.stop(execution),
            Notice::Timer(due_at) => self.upkeep.timer_at(due_at),
            Notice::Outbox => Dispatcher::wake(self),
            Notice::Events => self.events_appended.send_replace(()),
            Notice::Answered { request, execution, response } => {
                self.callers.answer(request, Ok(Answer { execution: Some(execution), response }))
            }
            Notice::Status(execution) => {
                if let Some(statuses) = self.statuses.get()
                    && statuses.send(execution).is_err()
                {
                    self.database.report_status(false);
                    // Somebody may have begun to watch just now.
                    if statuses.receiver_count() > 0 {
                        self.database.report_status(true);
                    }
                }
            }
            Notice::Lost(execution) => {
                self.callers.answer(execution, Err(callers::outcome_unknown()));
                self.stop(execution);
                self.upkeep.recover();
            }
            Notice::HistoryGrew(bytes) if bytes > self.retention().bytes => self.upkeep.sweep_soon(),
            Notice::HistoryGrew(_) => {}
            Notice::CommitFailed => self.upkeep.write_failed(&self.host),
        }
    }
}

impl Drop for Tenant {
    fn drop(&mut self) {
        self.upkeep.forget_failure(&self.host);
    }
}
