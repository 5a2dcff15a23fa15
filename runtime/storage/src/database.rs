//! The handle to one tenant's database.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use runnel_db::{Connection, Location, ReaderPool, Simulator, WriteQueue, run_blocking};
use runnel_types::{Clock, Ids, Timestamp, system_time};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use crate::hooks::{TenantHooks, Writer};
use crate::migrations::MIGRATIONS;
use crate::reactions::{Asker, Petition, Turn};
use crate::space::{self, Quota};
use crate::{Actor, DataLimits, Error, Listener, Measurement, Observer, Operation, Result, Tx};

/// How to open a database.
#[derive(Clone)]
pub struct Options {
    /// Bounds on stored values.
    pub limits: DataLimits,
    /// The source of [`Tx::now`].
    pub clock: Clock,
    /// Who hears of commits.
    pub listener: Listener,
    /// Who keeps count.
    pub observer: Observer,
    /// Who sends the requests of `before` webhooks.
    pub asker: Asker,
    /// Present only in a simulation.
    pub simulator: Option<Arc<dyn Simulator>>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            limits: DataLimits::default(),
            clock: Arc::new(system_time),
            listener: Arc::new(drop),
            observer: Arc::new(drop),
            asker: Arc::new(|_| Box::pin(async { Err(Error::Closed.into()) })),
            simulator: None,
        }
    }
}

/// An open tenant database: one ordered writer, and readers that see only what is durable.
#[derive(Clone)]
pub struct Database(Arc<Shared>);

struct Shared {
    queue: Arc<WriteQueue<TenantHooks>>,
    readers: Arc<ReaderPool<Tx>>,
    options: Options,
    reports_status: Arc<AtomicBool>,
    quota: Arc<Quota>,
}

impl Database {
    /// Opens the database, creating and migrating it as needed.
    pub async fn open(location: Location, options: Options) -> Result<Self> {
        let connect = location.clone();
        let is_simulated = options.simulator.is_some();
        let connection = run_blocking(is_simulated, move || {
            let mut connection = Connection::open(&connect)?;
            connection.migrate(MIGRATIONS)?;
            Ok::<_, Error>(connection)
        })
        .await?;
        let reports_status = Arc::new(AtomicBool::new(false));
        let mut tx = Tx::new(connection, options.limits);
        tx.ids = Ids::new(options.simulator.clone());
        let quota = tx.quota.clone();
        let writer = Writer::new(tx, TenantHooks::new(&options, reports_status.clone()), options.simulator.clone());
        Ok(Self(Arc::new(Shared {
            queue: WriteQueue::new(writer, Handle::current()),
            readers: ReaderPool::new(location, is_simulated),
            options,
            reports_status,
            quota,
        })))
    }

    /// Performs an operation for an API client.
    pub async fn perform<O: Operation>(&self, operation: O, actor: Actor) -> Result<O::Output> {
        if O::WRITES {
            return self.petition(Petition::new(operation), actor).await;
        }
        let permit = if O::SCANS { Some(self.0.readers.scan_permit().await?) } else { None };
        // The turn lasts as long as the work, even if the caller goes away.
        let work = move |tx: &mut Tx| {
            let _permit = permit;
            operation.apply(tx, &actor)
        };
        self.read(work).await
    }

    async fn petition<O: Operation>(&self, mut petition: Petition<O>, actor: Actor) -> Result<O::Output> {
        loop {
            let actor = actor.clone();
            petition = match self.write(move |tx| petition.apply(tx, &actor)).await? {
                Turn::Done(output) => return Ok(output),
                Turn::Ask(questions) => questions.ask(self.asker()).await,
            };
        }
    }

    pub(crate) fn asker(&self) -> &Asker {
        &self.0.options.asker
    }

    /// Queues `work` at once, applies it whole or not at all, and answers when that is durable.
    ///
    /// A refusal waits too, since it may rest on a change that is not durable yet.
    pub fn write<T, W>(&self, work: W) -> impl Future<Output = Result<T>> + Send + use<T, W>
    where
        T: Send + 'static,
        W: FnOnce(&mut Tx) -> Result<T> + Send + 'static,
    {
        self.0.queue.write(move |tx| tx.atomically(work))
    }

    /// Runs `work` on a snapshot of what is durable, without holding up the writer.
    pub async fn read<T: Send + 'static>(&self, work: impl FnOnce(&mut Tx) -> Result<T> + Send + 'static) -> Result<T> {
        let (shared, limits) = (self.0.clone(), self.0.options.limits);
        let read = move |tx: &mut Tx| {
            tx.now = (shared.options.clock)();
            let started = Instant::now();
            let result = work(tx);
            (shared.options.observer)(Measurement::Operation(started.elapsed()));
            tx.drop_caches();
            result
        };
        self.0.readers.read(move |connection| Tx::new(connection, limits), read).await
    }

    /// Bounds the bytes that the database may use; 0 means no bound.
    pub fn set_quota(&self, bytes: u64) {
        if self.0.quota.set(bytes) && bytes > 0 {
            drop(self.write(space::measure));
        }
    }

    /// Refuses while the quota is used up.
    pub fn check_quota(&self) -> Result<()> {
        Ok(self.0.quota.check()?)
    }

    /// How many connections are open: the writer's and the readers'.
    pub fn connections(&self) -> usize {
        1 + self.0.readers.connections()
    }

    /// The size of the write-ahead log; 0 for a remote database.
    pub fn log_bytes(&self) -> u64 {
        match self.0.readers.location() {
            Location::File(path) => space::file_bytes(&space::log_path(path)),
            Location::Remote { .. } | Location::Fenced { .. } => 0,
        }
    }

    /// Lets the write-ahead log start over, which it never can while reads overlap without a pause.
    pub async fn restart_log(&self) -> Result<()> {
        let _pause = self.0.readers.pause().await?;
        let (sender, receiver) = oneshot::channel();
        self.submit(move |writer| drop(sender.send(writer.checkpoint())));
        receiver.await.map_err(|_| Error::Closed)??;
        // The log starts over at the next write, and only if nobody reads from it by then.
        self.write(space::touch).await
    }

    /// Switches [`crate::Notice::Status`] on or off. It is off at first, as it costs every run a little.
    pub fn report_status(&self, on: bool) {
        self.0.reports_status.store(on, Ordering::Relaxed);
    }

    /// The time by this database's clock.
    pub fn now(&self) -> Timestamp {
        (self.0.options.clock)()
    }

    /// Commits what is queued, then `last`, and refuses further work.
    pub async fn close_after<T: Send + 'static>(
        &self,
        last: impl FnOnce(&mut Tx) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.0.readers.close();
        let work = |tx: &mut Tx| {
            crate::retention::record_growth(tx, true)?;
            let counts = crate::Census::take(tx)?;
            tx.measure(Measurement::Closing(counts));
            last(tx)
        };
        self.0.queue.close_after(|tx| tx.atomically(work)).await
    }

    /// Queues a job that uses the writer directly, and so decides for itself whether to wait for the commit.
    pub(crate) fn submit(&self, job: impl FnOnce(&mut Writer) + Send + 'static) {
        self.0.queue.submit(job);
    }
}
