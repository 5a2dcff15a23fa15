//! The connections that read a database beside its writer.

use std::ops::DerefMut;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};

use crate::{Connection, Error, JobError, Location, Progress, ThreadLimit};

/// How many reads of one database run at once. Each holds a thread and a connection.
const MAX_READERS: usize = 4;

/// How long closing a file waits for its reads. After that, the last of them empties the log when it ends.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

/// Runs reads on connections of their own, so that they never delay the writer. A read returns once all that it
/// can have seen is durable.
///
/// `Tx` is the owner's wrapper around a [`Connection`]. Connections are opened on demand, and one is kept for reuse.
pub struct ReaderPool<Tx> {
    location: Location,
    is_simulated: bool,
    threads: ThreadLimit,
    progress: Arc<Progress>,
    read_permits: Arc<Semaphore>,
    /// There is one permit fewer for scans than for reads, so that slow queries always leave a reader for quick ones.
    scan_permits: Arc<Semaphore>,
    idle: Mutex<Option<Tx>>,
}

impl<Tx: DerefMut<Target = Connection> + Send + 'static> ReaderPool<Tx> {
    /// Creates a pool without opening a connection. For `is_simulated`, see [`run_blocking`].
    pub fn new(location: Location, is_simulated: bool, threads: ThreadLimit, progress: Arc<Progress>) -> Arc<Self> {
        Arc::new(Self {
            location,
            is_simulated,
            threads,
            progress,
            read_permits: Arc::new(Semaphore::new(MAX_READERS)),
            scan_permits: Arc::new(Semaphore::new(MAX_READERS - 1)),
            idle: Mutex::new(None),
        })
    }

    /// Returns where the database is.
    pub fn location(&self) -> &Location {
        &self.location
    }

    /// Waits for a free reader and runs `work` in a read transaction. If a connection has to be opened for that, `wrap`
    /// makes a `Tx` of it.
    pub async fn read<T, E>(
        self: &Arc<Self>,
        wrap: impl FnOnce(Connection) -> Tx + Send + 'static,
        work: impl FnOnce(&mut Tx) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<Error> + From<JobError> + Send + 'static,
    {
        let permit = self.read_permits.clone().acquire_owned().await.map_err(|_| JobError::Closed)?;
        let pool = self.clone();
        let read = move || {
            let idle = pool.idle.lock().take();
            let mut tx = match idle {
                Some(tx) => tx,
                None => wrap(Connection::open_reader(&pool.location)?),
            };
            tx.begin_read()?;
            let result = work(&mut tx);
            let spare = tx.rollback().is_ok().then_some(tx);
            let mut idle = pool.idle.lock();
            let replaced = if pool.read_permits.is_closed() { spare } else { std::mem::replace(&mut *idle, spare) };
            drop(idle);
            drop(replaced);
            drop(permit);
            result
        };
        let result = self.threads.run(self.is_simulated, read).await;
        // Even an error, such as that a row is missing, may be the effect of a batch that is not durable yet.
        self.progress.wait().await?;
        result
    }

    /// Waits until another slow read may start. The caller holds the permit until that read has ended.
    pub async fn scan_permit(&self) -> Result<OwnedSemaphorePermit, JobError> {
        self.scan_permits.clone().acquire_owned().await.map_err(|_| JobError::Closed)
    }

    /// Waits for the running reads to end, and keeps new ones waiting until the permit is dropped.
    pub async fn pause(&self) -> Result<SemaphorePermit<'_>, JobError> {
        self.read_permits.acquire_many(MAX_READERS as u32).await.map_err(|_| JobError::Closed)
    }

    /// Returns how many connections are in use or kept for reuse.
    pub fn connections(&self) -> usize {
        MAX_READERS - self.read_permits.available_permits() + usize::from(self.idle.lock().is_some())
    }

    /// Refuses further reads and closes the connections. A read of a file keeps the writer from emptying its write-ahead
    /// log, so such reads are given a moment to end.
    pub async fn close(&self) {
        let timeout = if matches!(self.location, Location::File(_)) { CLOSE_TIMEOUT } else { Duration::ZERO };
        let _pause = tokio::time::timeout(timeout, self.pause()).await;
        self.read_permits.close();
        self.idle.lock().take();
    }
}

/// Runs `work` on tokio's blocking pool.
///
/// In a simulation it runs on the calling thread instead, because a seed cannot decide when another thread finishes.
pub async fn run_blocking<T, E>(
    is_simulated: bool,
    work: impl FnOnce() -> Result<T, E> + Send + 'static,
) -> Result<T, E>
where
    T: Send + 'static,
    E: From<JobError> + Send + 'static,
{
    if is_simulated {
        return work();
    }
    tokio::task::spawn_blocking(work).await.unwrap_or_else(|_| Err(JobError::Closed.into()))
}
