//! The handle to one tenant's database.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use parking_lot::Mutex;
use runnel_db::{Connection, Location};
use runnel_types::{Clock, Timestamp, system_time};
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, oneshot};

use crate::migrations::MIGRATIONS;
use crate::queue::Queue;
use crate::reactions::{Asker, Petition, Turn};
use crate::space::{self, Quota};
use crate::writer::Writer;
use crate::{Actor, DataLimits, Error, Listener, Measurement, Observer, Operation, Result, Simulator, Tx};

/// How many reads of one tenant run at once. Each holds a thread and a connection.
const READERS: usize = 4;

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
    queue: Arc<Queue>,
    location: Location,
    options: Options,
    reports_status: Arc<AtomicBool>,
    quota: Arc<Quota>,
    read_turns: Arc<Semaphore>,
    /// One fewer, so that slow queries always leave a reader for loading runs.
    scan_turns: Arc<Semaphore>,
    idle_reader: Mutex<Option<Tx>>,
}

impl Database {
    /// Opens the database, creating and migrating it as needed.
    pub async fn open(location: Location, options: Options) -> Result<Self> {
        let connect = location.clone();
        let connection = blocking(&options, move || {
            let mut connection = Connection::open(&connect)?;
            connection.migrate(MIGRATIONS)?;
            Ok(connection)
        })
        .await?;
        let reports_status = Arc::new(AtomicBool::new(false));
        let tx = Tx::new(connection, options.limits);
        let quota = tx.quota.clone();
        let writer = Writer::new(tx, &options, reports_status.clone());
        Ok(Self(Arc::new(Shared {
            queue: Queue::new(writer, Handle::current()),
            location,
            options,
            reports_status,
            quota,
            read_turns: Arc::new(Semaphore::new(READERS)),
            scan_turns: Arc::new(Semaphore::new(READERS - 1)),
            idle_reader: Mutex::new(None),
        })))
    }

    /// Performs an operation for an API client.
    pub async fn perform<O: Operation>(&self, operation: O, actor: Actor) -> Result<O::Output> {
        if O::WRITES {
            return self.petition(Petition::new(operation), actor).await;
        }
        let turn = match O::SCANS {
            true => Some(self.0.scan_turns.clone().acquire_owned().await.map_err(|_| Error::Closed)?),
            false => None,
        };
        // The turn lasts as long as the work, even if the caller goes away.
        let work = move |tx: &mut Tx| {
            let _turn = turn;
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
        let (job, answer) = durably(work);
        self.submit(job);
        answer
    }

    /// Runs `work` on a snapshot of what is durable, without holding up the writer.
    pub async fn read<T: Send + 'static>(&self, work: impl FnOnce(&mut Tx) -> Result<T> + Send + 'static) -> Result<T> {
        let turn = self.0.read_turns.clone().acquire_owned().await.map_err(|_| Error::Closed)?;
        let shared = self.0.clone();
        let read = move || {
            let idle = shared.idle_reader.lock().take();
            let mut tx = match idle {
                Some(tx) => tx,
                None => Tx::new(Connection::open_reader(&shared.location)?, shared.options.limits),
            };
            tx.now = (shared.options.clock)();
            tx.begin_read()?;
            let started = Instant::now();
            let result = work(&mut tx);
            (shared.options.observer)(Measurement::Operation(started.elapsed()));
            tx.drop_caches();
            if tx.rollback().is_ok() {
                shared.idle_reader.lock().get_or_insert(tx);
            }
            drop(turn);
            result
        };
        blocking(&self.0.options, read).await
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
        1 + READERS - self.0.read_turns.available_permits() + usize::from(self.0.idle_reader.lock().is_some())
    }

    /// The size of the write-ahead log; 0 for a remote database.
    pub fn log_bytes(&self) -> u64 {
        match &self.0.location {
            Location::File(path) => space::file_bytes(&space::log_path(path)),
            Location::Remote { .. } | Location::Fenced { .. } => 0,
        }
    }

    /// Lets the write-ahead log start over, which it never can while reads overlap without a pause.
    pub async fn restart_log(&self) -> Result<()> {
        let _pause = self.0.read_turns.acquire_many(READERS as u32).await.map_err(|_| Error::Closed)?;
        let (sender, answer) = oneshot::channel();
        self.submit(move |writer| {
            writer.commit();
            drop(sender.send(writer.tx.query("PRAGMA wal_checkpoint(PASSIVE)", Vec::new())));
        });
        answer.await.map_err(|_| Error::Closed)??;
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
        self.0.read_turns.close();
        self.0.idle_reader.lock().take();
        let (job, answer) = durably(|tx| {
            crate::retention::record_growth(tx, true)?;
            let census = crate::Census::take(tx)?;
            tx.measure(Measurement::Closing(census));
            last(tx)
        });
        self.0.queue.close(Box::new(job));
        answer.await
    }

    pub(crate) fn submit(&self, job: impl FnOnce(&mut Writer) + Send + 'static) {
        self.0.queue.submit(Box::new(job));
    }
}

/// A job that applies `work`, and the answer that it gives once that is durable.
fn durably<T, W>(work: W) -> (impl FnOnce(&mut Writer) + Send, impl Future<Output = Result<T>> + Send)
where
    T: Send + 'static,
    W: FnOnce(&mut Tx) -> Result<T> + Send + 'static,
{
    let (sender, answer) = oneshot::channel();
    let job = move |writer: &mut Writer| {
        let result = writer.apply(|tx| tx.atomically(work));
        writer.when_durable(move |durable| drop(sender.send(durable.and(result))));
    };
    (job, async { answer.await.unwrap_or(Err(Error::Closed)) })
}

/// A simulation uses no other thread, since no seed decides when that would be done.
async fn blocking<T: Send + 'static>(
    options: &Options,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    if options.simulator.is_some() {
        return work();
    }
    tokio::task::spawn_blocking(work).await.unwrap_or(Err(Error::Closed))
}
