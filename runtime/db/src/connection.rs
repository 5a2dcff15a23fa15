//! One interface to a database in a file and to one on a server.

use serde_json::value::RawValue;

use crate::commit_log::CommitLog;
use crate::local::Local;
use crate::redo::Recorder;
use crate::remote::Remote;
use crate::working_copy::WorkingCopy;
use crate::{Error, Location, Result, Row, Value, hrana};

pub(crate) const BEGIN_WRITE: &str = "BEGIN IMMEDIATE";
pub(crate) const CHECKED: &str = "PRAGMA foreign_keys = ON";
pub(crate) const UNCHECKED: &str = "PRAGMA foreign_keys = OFF";
pub(crate) const USED_BYTES: &str =
    "SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, pragma_freelist_count, pragma_page_size";

// Nested savepoints share a name: SQLite resolves it to the innermost one.
pub(crate) const SAVEPOINT: &str = "SAVEPOINT s";
pub(crate) const RELEASE: &str = "RELEASE s";
pub(crate) const ROLLBACK_TO: &str = "ROLLBACK TO s";

pub(crate) enum Backend {
    Local(Local),
    Remote(Box<Remote>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Transaction {
    None,
    Open,
    /// A fatal error has ended the transaction. Later statements are refused, because each would commit on its own.
    Lost,
}

/// The rows that a statement returned, or the number of rows that it changed.
#[derive(Default)]
pub(crate) struct StatementOutput {
    pub(crate) rows: Vec<Row>,
    pub(crate) changed: u64,
}

/// Whether the caller of a statement reads its rows or counts its changes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ResultKind {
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
    pub(crate) backend: Backend,
    transaction: Transaction,
    /// Whether a file's foreign keys are switched off until the transaction ends.
    is_unchecked: bool,
    pub(crate) log: CommitLog,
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
        Ok(Self::new(backend))
    }

    pub(crate) fn new(backend: Backend) -> Self {
        Self { backend, transaction: Transaction::None, is_unchecked: false, log: CommitLog::Inline }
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
        // A commit log learns of a change of the schema only as a script.
        if !matches!(self.log, CommitLog::Inline) && ["CREATE", "ALTER", "DROP"].iter().any(|it| sql.starts_with(it)) {
            return self.execute_script(sql).map(|()| 0);
        }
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

    /// Returns the size in bytes of the pages that are in use. For a working copy it estimates that of the primary.
    pub fn used_bytes(&mut self) -> Result<u64> {
        let used: u64 = self.query_one(USED_BYTES, Vec::new())?.map_or(Ok(0), |mut row| row.get(0))?;
        Ok(used.saturating_add_signed(self.copy().map_or(0, |copy| copy.omitted_bytes())))
    }

    /// Runs statements that are separated by semicolons and take no parameters, up to the first that fails.
    ///
    /// A writer must roll a script back if it fails.
    pub fn execute_script(&mut self, sql: &str) -> Result<()> {
        if self.is_working_copy() {
            return self.with_copy(|copy, local| copy.execute_script(local, sql));
        }
        self.on_uncounted_change();
        self.with_backend(|backend| match backend {
            Backend::Local(local) => local.script(sql),
            Backend::Remote(remote) => remote.script(sql),
        })
    }

    /// Begins a transaction that holds the write lock.
    pub fn begin(&mut self) -> Result<()> {
        self.begin_with(&[CHECKED, BEGIN_WRITE])
    }

    /// Like [`Self::begin`], but foreign keys are neither checked nor cascaded.
    pub(crate) fn begin_unchecked(&mut self) -> Result<()> {
        if let (Backend::Local(local), Transaction::None) = (&mut self.backend, self.transaction) {
            local.script(UNCHECKED)?;
            self.is_unchecked = true;
        }
        self.begin_with(&[UNCHECKED, BEGIN_WRITE])
    }

    /// Begins a transaction whose reads all see the same state.
    pub fn begin_read(&mut self) -> Result<()> {
        self.begin_with(&["BEGIN DEFERRED"])
    }

    /// A server runs all the statements, since its settings last for one transaction. A file runs only the last.
    fn begin_with(&mut self, statements: &[&'static str]) -> Result<()> {
        if self.in_transaction() {
            return Err(Error::Statement("a transaction is already open".into()));
        }
        match &mut self.backend {
            Backend::Local(local) => statements.last().map_or(Ok(()), |sql| local.control(sql))?,
            Backend::Remote(remote) => remote.begin(statements),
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
        self.copy().into_iter().for_each(|copy| copy.on_rollback(true));
        match &mut self.backend {
            Backend::Local(local) => {
                if local.in_transaction() {
                    local.control("ROLLBACK")?;
                }
                if std::mem::take(&mut self.is_unchecked) { local.script(CHECKED) } else { Ok(()) }
            }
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
        self.savepoint_control(SAVEPOINT)?;
        self.copy().into_iter().for_each(WorkingCopy::on_savepoint);
        self.recorder().into_iter().for_each(Recorder::on_savepoint);
        Ok(())
    }

    /// Keeps what was done since the innermost savepoint, and removes the savepoint.
    pub fn release(&mut self) -> Result<()> {
        self.copy().into_iter().for_each(WorkingCopy::on_release);
        self.recorder().into_iter().for_each(Recorder::on_release);
        self.savepoint_control(RELEASE)
    }

    /// Undoes what was done since the innermost savepoint, and removes the savepoint.
    pub fn rollback_to_savepoint(&mut self) -> Result<()> {
        self.savepoint_control(ROLLBACK_TO)?;
        self.copy().into_iter().for_each(|copy| copy.on_rollback(false));
        self.recorder().into_iter().for_each(Recorder::on_rollback_to_savepoint);
        self.release()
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
        let recorded = self.recorder().and_then(|recorder| recorder.push(sql, &params));
        let before = recorded.map(|len| (len, self.total_changes()));
        let output = self.with_backend(|backend| match backend {
            Backend::Local(local) => local.run(sql, params, kind),
            Backend::Remote(remote) => remote.run(sql, params, kind),
        });
        if let Some((len, changes)) = before {
            match (self.total_changes() != changes, output.is_ok()) {
                (true, true) => {}
                // It is not certain how much of the statement has been undone.
                (true, false) => self.on_uncounted_change(),
                // An insert that is ignored may still advance the counter of `AUTOINCREMENT`.
                (false, true) if sql.starts_with("INSERT") => self.on_uncounted_change(),
                (false, _) => self.recorder().into_iter().for_each(|recorder| recorder.truncate(len)),
            }
        }
        output
    }

    /// Runs a query on a file, and gives its rows to `on_row` one at a time.
    pub(crate) fn for_each_row(
        &mut self,
        sql: &str,
        params: Vec<Value>,
        on_row: &mut dyn FnMut(Row) -> Result<()>,
    ) -> Result<()> {
        self.with_backend(|backend| match backend {
            Backend::Local(local) => local.for_each_row(sql, params, on_row),
            Backend::Remote(_) => Err(Error::Statement("a server sends all rows at once".into())),
        })
    }

    /// Runs a write that is encoded for Hrana. A server gets it with the next statement, which fails if the write does.
    pub(crate) fn execute_deferred(&mut self, statement: Box<RawValue>) -> Result<()> {
        self.with_backend(|backend| match backend {
            Backend::Local(local) => {
                let hrana::Statement { sql, args, .. } =
                    serde_json::from_str(statement.get()).map_err(|error| Error::Statement(error.to_string()))?;
                let params = args.into_iter().map(hrana::WireValue::decode).collect::<Result<_>>()?;
                local.run(&sql, params, ResultKind::Changes).map(drop)
            }
            Backend::Remote(remote) => remote.defer_write(statement),
        })
    }

    /// Commits, and then runs a query without parameters. On a server that takes one round trip.
    pub(crate) fn commit_and_query(&mut self, sql: &str) -> Result<Vec<Row>> {
        match (&mut self.backend, self.transaction) {
            (Backend::Remote(remote), Transaction::Open) => {
                let output = remote.commit_and_query(sql);
                self.rollback().and(output).map(|output| output.rows)
            }
            _ => self.commit().and_then(|()| self.query(sql, Vec::new())),
        }
    }

    /// Returns how many rows the connection to a file has changed since it was opened.
    pub(crate) fn total_changes(&self) -> u64 {
        match &self.backend {
            Backend::Local(local) => local.total_changes(),
            Backend::Remote(_) => 0,
        }
    }

    fn copy(&mut self) -> Option<&mut WorkingCopy> {
        match &mut self.log {
            CommitLog::Remote(copy) => Some(copy),
            _ => None,
        }
    }

    pub(crate) fn lose_transaction(&mut self) {
        if self.in_transaction() {
            self.transaction = Transaction::Lost;
        }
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
            let error = if survived { error } else { error.into_fatal() };
            if error.is_fatal() {
                self.transaction = Transaction::Lost;
            }
            error
        })
    }
}
