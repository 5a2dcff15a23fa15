//! Reads history, reports and backups from a read replica of a remote database.
//!
//! A replica holds only what the primary has committed, but it may lag. So it is used only once it has reached the
//! position that the primary had when the read was asked for. Whenever it cannot serve, the caller reads the primary.
//!
//! A sqld replica passes a transaction of several requests on to its primary, so nothing here opens one.

use std::io::{self, Seek, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use runnel_control::Manifest;
use runnel_db::http::replication_index;
use runnel_db::{Connection, Location, ThreadLimit};
use runnel_types::{Code, Fault, Timestamp};
use tokio::sync::Semaphore;

use crate::{DataLimits, Error, Result, Tx, backup};

/// How long a read waits for the replica to catch up.
const MAX_LAG: Duration = Duration::from_millis(250);
const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// How long a replica that has failed or lagged is left alone, so that not every read waits for it.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);
/// How many reads of one tenant use the replica at once. Each holds a thread.
const MAX_READS: usize = 4;

/// The read replica of one tenant's database.
pub struct Replica {
    primary: Location,
    location: Location,
    read_permits: Arc<Semaphore>,
    failed_at: Mutex<Option<Instant>>,
}

impl Replica {
    /// Pairs a database with its replica, without contacting either.
    pub fn new(primary: Location, location: Location) -> Arc<Self> {
        let read_permits = Arc::new(Semaphore::new(MAX_READS));
        Arc::new(Self { primary, location, read_permits, failed_at: Mutex::default() })
    }

    /// Runs `work` on the replica, where it sees every commit that was made before this call. Its statements do not
    /// share a snapshot. The result is `None` if the replica is not up to date or if `work` fails in any way.
    pub async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        threads: ThreadLimit,
        (limits, now): (DataLimits, Timestamp),
        work: impl FnOnce(&mut Tx) -> Result<T> + Send + 'static,
    ) -> Option<T> {
        let (this, permit) = (self.clone(), self.read_permits.clone().acquire_owned().await.ok()?);
        if self.failed_at.lock().is_some_and(|at| at.elapsed() < PAUSE_AFTER_FAILURE) {
            return None;
        }
        let read = move || {
            let _permit = permit;
            this.catch_up()?;
            let mut tx = Tx::new(Connection::open_reader(&this.location)?, limits);
            tx.now = now;
            work(&mut tx)
        };
        threads.run(false, read).await.inspect_err(|error| self.on_error(error)).ok()
    }

    /// Writes a backup from the replica and gives the number of rows, or writes nothing and gives `None`.
    ///
    /// Without a transaction, the backup is consistent only if the database does not change meanwhile. It is therefore
    /// gathered in a temporary file in `folder`, and given up at the first change. This call blocks.
    pub fn back_up(&self, manifest: Manifest, folder: &Path, output: &mut impl Write) -> Result<Option<u64>> {
        let failed = |error| Error::from(Fault::new(Code::UNAVAILABLE, format!("the backup cannot be sent: {error}")));
        let gather = || {
            let (index, file) = (self.catch_up()?, tempfile::tempfile_in(folder).map_err(failed)?);
            let mut unchanged = WhileUnchanged { file, location: &self.location, index };
            let rows = backup::back_up(&self.location, manifest, false, &mut unchanged)?;
            unchanged.check().and_then(|()| unchanged.file.rewind()).map_err(failed)?;
            // A sqld replica has been seen to lack rows although its position was the primary's.
            if Connection::open_reader(&self.primary)?.count_dump_rows()? != rows {
                return Err(runnel_db::Error::Unavailable("its rows differ from the primary's".into()).into());
            }
            Ok((rows, unchanged.file))
        };
        let Ok((rows, mut file)) = gather().inspect_err(|error| self.on_error(error)) else { return Ok(None) };
        io::copy(&mut file, output).and_then(|_| output.flush()).map_err(failed)?;
        Ok(Some(rows))
    }

    /// Waits until the replica has all that the primary has committed, and gives the replica's position.
    fn catch_up(&self) -> Result<u64> {
        let (wanted, started) = (replication_index(&self.primary)?, Instant::now());
        loop {
            match replication_index(&self.location)? {
                index if index >= wanted => return Ok(index),
                _ if started.elapsed() < MAX_LAG => std::thread::sleep(POLL_INTERVAL),
                _ => return Err(runnel_db::Error::Unavailable("it lags behind the primary".into()).into()),
            }
        }
    }

    /// A refusal is not the replica's fault.
    fn on_error(&self, error: &Error) {
        if matches!(error, Error::Database(_)) {
            tracing::warn!(%error, "the read replica cannot be used, so the primary is read instead");
            *self.failed_at.lock() = Some(Instant::now());
        }
    }
}

/// A file that refuses writes once a database has moved on from a position.
struct WhileUnchanged<'a> {
    file: std::fs::File,
    location: &'a Location,
    index: u64,
}

impl WhileUnchanged<'_> {
    fn check(&self) -> io::Result<()> {
        match replication_index(self.location).map_err(io::Error::other)? == self.index {
            true => Ok(()),
            false => Err(io::Error::other("the database has changed")),
        }
    }
}

impl Write for WhileUnchanged<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.check()?;
        self.file.write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}
