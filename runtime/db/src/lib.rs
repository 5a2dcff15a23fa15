//! Access to a libSQL database, which is either a local file or a server. This crate knows no schema.
//!
//! [`Connection`] is the blocking interface to both kinds. Use it from a plain thread or from tokio's blocking pool; it
//! may be dropped anywhere. The control database and backups use a connection directly.
//!
//! A tenant's database is used by many tasks at once, so the storage crate opens and migrates a connection, gives it
//! to a [`Writer`], and puts the writer in a [`WriteQueue`]. The queue applies all changes in one order and commits
//! them in groups, so that many changes share one fsync. [`TransactionHooks`] is how storage adds its own work to each
//! commit. Reads go to a [`ReaderPool`], where they see only what is committed.

mod dump;
mod error;
mod fence;
mod hrana;
pub mod http;
mod local;
mod migrate;
mod queue;
mod readers;
mod remote;
mod simulator;
mod threads;
mod value;
mod writer;

use std::fmt;
use std::path::PathBuf;

pub use dump::DumpChunk;
pub use error::{ConstraintKind, Error, JobError, Result};
pub use libsql::Value;
use local::Local;
pub use migrate::Migration;
pub use queue::WriteQueue;
pub use readers::{ReaderPool, run_blocking};
use remote::Remote;
pub use simulator::{FailurePoint, Simulator};
pub use threads::ThreadLimit;
pub use value::{FromSql, Row, ToSql};
pub use writer::{TransactionHooks, Writer};

const BEGIN_WRITE: &str = "BEGIN IMMEDIATE";

// Nested savepoints share a name: SQLite resolves it to the innermost one.
const SAVEPOINT: &str = "SAVEPOINT s";
const RELEASE: &str = "RELEASE s";
const ROLLBACK_TO: &str = "ROLLBACK TO s";

/// Where a database is.
#[derive(Clone, PartialEq, Eq)]
pub enum Location {
    /// A file, which is created if it is missing. Its folder must exist.
    File(PathBuf),
    /// A server that speaks Hrana over HTTP, such as sqld or Turso.
    Remote {
        /// Starts with `http://`, `https://` or `libsql://`.
        url: String,
        /// Sent as a bearer token.
        token: Option<String>,
        /// Picks one of the databases of a sqld that has namespaces enabled.
        namespace: Option<String>,
    },
    /// A remote database whose write transactions fail once it has been opened with a higher number.
    Fenced {
        /// The database.
        location: Box<Location>,
        /// The fencing number.
        fence: i64,
    },
}

/// The output leaves out the token, so that it cannot reach a log.
impl fmt::Debug for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => f.debug_tuple("File").field(path).finish(),
            Self::Remote { url, namespace, .. } => {
                f.debug_struct("Remote").field("url", url).field("namespace", namespace).finish_non_exhaustive()
            }
            Self::Fenced { location, fence } => f.debug_tuple("Fenced").field(location).field(fence).finish(),
        }
    }
}

enum Backend {
    Local(Local),
    Remote(Box<Remote>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Transaction {
    None,
    Open,
    /// A fatal error has ended the transaction. Later statements are refused, because each would commit on its own.
    Lost,
}

/// The rows that a statement returned, or the number of rows that it changed.
#[derive(Default)]
struct StatementOutput {
    rows: Vec<Row>,
    changed: u64,
}

/// Whether the caller of a statement reads its rows or counts its changes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ResultKind {
    Rows { max_bytes: usize },
    Changes,
}

/// A blocking connection to one database, with the same behaviour for a file and for a server.
///
/// Callers [`open`](Self::open) it, [`migrate`](Self::migrate) it, and then run statements, either one by one or
/// between [`begin`](Self::begin) and [`commit`](Self::commit).
///
/// After an error that [`Error::is_fatal`], the transaction is over and every statement fails until
/// [`rollback`](Self::rollback) is called.
pub struct Connection {
    backend: Backend,
    transaction: Transaction,
}

impl Connection {
    /// Opens a database for reading and writing. Unless it is fenced, a server is not contacted yet.
    pub fn open(location: &Location) -> Result<Self> {
        let mut connection = Self::connect(location, Local::open)?;
        if let Location::Fenced { fence, .. } = location {
            connection.raise_fence(*fence)?;
        }
        Ok(connection)
    }

    /// Opens an existing database for reading. The connection sees only committed data and never blocks the writer.
    pub fn open_reader(location: &Location) -> Result<Self> {
        Self::connect(location, Local::open_reader)
    }

    fn connect(location: &Location, open_file: fn(&std::path::Path) -> Result<Local>) -> Result<Self> {
        let backend = match location {
            Location::File(path) => Backend::Local(open_file(path)?),
            Location::Remote { url, token, namespace } => {
                Backend::Remote(Box::new(Remote::new(url, token.as_deref(), namespace.as_deref())?))
            }
            Location::Fenced { location, .. } => return Self::connect(location, open_file),
        };
        Ok(Self { backend, transaction: Transaction::None })
    }

    /// Whether each statement costs a round trip, and an idle transaction expires.
    pub fn is_remote(&self) -> bool {
        matches!(self.backend, Backend::Remote(_))
    }

    /// Whether a transaction has begun that is neither committed nor rolled back.
    pub fn in_transaction(&self) -> bool {
        self.transaction != Transaction::None
    }

    /// Runs a statement that returns no rows, and returns how many rows it changed.
    pub fn execute(&mut self, sql: &str, params: Vec<Value>) -> Result<u64> {
        Ok(self.run(sql, params, ResultKind::Changes)?.changed)
    }

    /// Runs a statement and returns all its rows.
    ///
    /// libSQL ends a text value at its first NUL when reading. Select `CAST(column AS BLOB)` where text may hold one.
    pub fn query(&mut self, sql: &str, params: Vec<Value>) -> Result<Vec<Row>> {
        self.query_within(sql, params, usize::MAX)
    }

    /// Like [`query`](Self::query), but fails with [`Error::TooLarge`] if the rows hold more than `max_bytes`.
    pub fn query_within(&mut self, sql: &str, params: Vec<Value>, max_bytes: usize) -> Result<Vec<Row>> {
        Ok(self.run(sql, params, ResultKind::Rows { max_bytes })?.rows)
    }

    /// Runs a statement to its end and returns its first row.
    pub fn query_one(&mut self, sql: &str, params: Vec<Value>) -> Result<Option<Row>> {
        Ok(self.query(sql, params)?.into_iter().next())
    }

    /// Runs statements that are separated by semicolons and take no parameters, up to the first that fails.
    pub fn execute_script(&mut self, sql: &str) -> Result<()> {
        self.with_backend(|backend| match backend {
            Backend::Local(local) => local.script(sql),
            Backend::Remote(remote) => remote.script(sql),
        })
    }

    /// Begins a transaction that holds the write lock.
    pub fn begin(&mut self) -> Result<()> {
        self.begin_with(BEGIN_WRITE)
    }

    /// Begins a transaction whose reads all see the same state.
    pub fn begin_read(&mut self) -> Result<()> {
        self.begin_with("BEGIN DEFERRED")
    }

    fn begin_with(&mut self, sql: &'static str) -> Result<()> {
        if self.in_transaction() {
            return Err(Error::Statement("a transaction is already open".into()));
        }
        match &mut self.backend {
            Backend::Local(local) => local.control(sql)?,
            Backend::Remote(remote) => remote.begin(sql),
        }
        self.transaction = Transaction::Open;
        Ok(())
    }

    /// Makes the transaction durable. The transaction is over afterwards, even if the commit fails.
    pub fn commit(&mut self) -> Result<()> {
        let committed = self.with_backend(|backend| match backend {
            Backend::Local(local) => local.control("COMMIT"),
            Backend::Remote(remote) => remote.commit(),
        });
        let cleared = self.rollback();
        committed.and(cleared)
    }

    /// Undoes the transaction. Does nothing if there is none.
    pub fn rollback(&mut self) -> Result<()> {
        self.transaction = Transaction::None;
        match &mut self.backend {
            Backend::Local(local) if local.in_transaction() => local.control("ROLLBACK"),
            Backend::Local(_) => Ok(()),
            Backend::Remote(remote) => {
                remote.rollback();
                Ok(())
            }
        }
    }

    /// Runs `work` in a write transaction, which is committed if it succeeds and rolled back if not.
    pub fn transaction<T, E: From<Error>>(&mut self, work: impl FnOnce(&mut Self) -> Result<T, E>) -> Result<T, E> {
        self.begin()?;
        let outcome = work(self);
        if outcome.is_ok() { self.commit() } else { self.rollback() }?;
        outcome
    }

    /// Marks a point in the transaction to go back to. Savepoints nest.
    pub fn savepoint(&mut self) -> Result<()> {
        self.savepoint_control(SAVEPOINT)
    }

    /// Keeps what was done since the innermost savepoint, and removes the savepoint.
    pub fn release(&mut self) -> Result<()> {
        self.savepoint_control(RELEASE)
    }

    /// Undoes what was done since the innermost savepoint, and removes the savepoint.
    pub fn rollback_to_savepoint(&mut self) -> Result<()> {
        self.savepoint_control(ROLLBACK_TO)?;
        self.savepoint_control(RELEASE)
    }

    fn savepoint_control(&mut self, sql: &'static str) -> Result<()> {
        if !self.in_transaction() {
            return Err(Error::Statement("a savepoint needs a transaction".into()));
        }
        self.with_backend(|backend| match backend {
            Backend::Local(local) => local.control(sql),
            Backend::Remote(remote) => {
                remote.defer(sql);
                Ok(())
            }
        })
    }

    fn run(&mut self, sql: &str, params: Vec<Value>, kind: ResultKind) -> Result<StatementOutput> {
        self.with_backend(|backend| match backend {
            Backend::Local(local) => local.run(sql, params, kind),
            Backend::Remote(remote) => remote.run(sql, params, kind),
        })
    }

    /// Runs `work` unless the transaction is lost. An error that ends the transaction is always returned as fatal.
    fn with_backend<T>(&mut self, work: impl FnOnce(&mut Backend) -> Result<T>) -> Result<T> {
        if self.transaction == Transaction::Lost {
            return Err(Error::Unavailable("the transaction was ended by an earlier error".into()));
        }
        work(&mut self.backend).map_err(|error| {
            if self.transaction == Transaction::None {
                return error;
            }
            let survived = match &self.backend {
                Backend::Local(local) => local.in_transaction(),
                Backend::Remote(remote) => remote.in_transaction(),
            };
            let error = if survived || error.is_fatal() { error } else { Error::Unavailable(error.to_string()) };
            if error.is_fatal() {
                self.transaction = Transaction::Lost;
            }
            error
        })
    }
}
