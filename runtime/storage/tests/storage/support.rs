//! A new tenant database for each test, whose clock moves only when the test moves it.
//!
//! ```text
//! on_both(|db| {
//!     db.run(store::Set { ttl_seconds: Some(1), ..set });
//!     db.advance(1000);
//!     assert_eq!(db.run(get), None);
//! });
//! ```

use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Mutex};

use runnel_db::{Location, RedoLog};
use runnel_storage::{Actor, Database, Error, Notice, Operation, Options, Result, Tx};
use runnel_types::{Fault, Timestamp};
use tempfile::TempDir;
use tokio::runtime::Runtime;

use crate::sqld::Sqld;

/// Where each test's clock starts.
pub const START: Timestamp = 1_800_000_000_000;

/// Runs a test on a local file, and then against a sqld of its own.
pub fn on_both(test: impl Fn(&mut Db)) {
    let folder = TempDir::new().unwrap();
    println!("on a local file");
    test(&mut Db::open(Location::File(folder.path().join("tenant.db"))));

    println!("against sqld");
    let server = Sqld::start(folder.path());
    test(&mut Db::open(Location::Remote { url: server.url.clone(), token: None, namespace: None }));
}

/// Returns the actor for an API key with these roles.
pub fn key(name: &str, roles: &[&str]) -> Actor {
    Actor::Key { name: name.into(), roles: roles.iter().map(|role| (*role).into()).collect() }
}

/// An open database, driven from a plain thread.
pub struct Db {
    database: Database,
    location: Location,
    options: Options,
    clock: Arc<AtomicI64>,
    notices: Arc<Mutex<Vec<Notice>>>,
    runtime: Runtime,
}

impl Db {
    fn open(location: Location) -> Self {
        Self::open_with(location, None)
    }

    /// Opens a database that may share its fsyncs through a redo log.
    pub fn open_with(location: Location, redo_log: Option<Arc<RedoLog>>) -> Self {
        let (clock, notices) = (Arc::new(AtomicI64::new(START)), Arc::new(Mutex::new(Vec::new())));
        let (time, received) = (clock.clone(), notices.clone());
        let options = Options {
            clock: Arc::new(move || time.load(Ordering::SeqCst)),
            listener: Arc::new(move |notice| received.lock().unwrap().push(notice)),
            redo_log,
            ..Options::default()
        };
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let database = runtime.block_on(Database::open(location.clone(), options.clone())).unwrap();
        Self { database, location, options, clock, notices, runtime }
    }

    /// Closes the database and opens it again, with nothing left in memory.
    pub fn reopen(&mut self) {
        self.wait(self.database.close_after(|_| Ok(()))).unwrap();
        self.database = self.wait(Database::open(self.location.clone(), self.options.clone())).unwrap();
    }

    /// Returns the handle to the database.
    pub fn database(&self) -> &Database {
        &self.database
    }

    /// Returns where the database is.
    pub fn location(&self) -> &Location {
        &self.location
    }

    /// Runs a future to its end.
    pub fn wait<T>(&self, future: impl Future<Output = T>) -> T {
        self.runtime.block_on(future)
    }

    /// Returns the time by the database's virtual clock.
    pub fn now(&self) -> Timestamp {
        self.clock.load(Ordering::SeqCst)
    }

    /// Advances the virtual clock.
    pub fn advance(&self, milliseconds: Timestamp) {
        self.clock.fetch_add(milliseconds, Ordering::SeqCst);
    }

    /// Takes the notices delivered since the last call.
    pub fn notices(&self) -> Vec<Notice> {
        std::mem::take(&mut self.notices.lock().unwrap())
    }

    /// Performs an operation as `actor`.
    pub fn perform<O: Operation>(&self, operation: O, actor: Actor) -> Result<O::Output> {
        self.wait(self.database.perform(operation, actor))
    }

    /// Performs an operation as an administrator, and asserts that it succeeds.
    #[track_caller]
    pub fn run<O: Operation>(&self, operation: O) -> O::Output {
        self.perform(operation, key("admin", &["admin"])).unwrap()
    }

    /// Asserts that an administrator's operation is refused with `code`.
    #[track_caller]
    pub fn refused<O: Operation>(&self, operation: O, code: &str) -> Fault {
        match self.perform(operation, key("admin", &["admin"])) {
            Err(Error::Refused(fault)) if fault.code == code => fault,
            Err(error) => panic!("{} should have been refused with {code}, but gave: {error:?}", O::NAME),
            Ok(_) => panic!("{} should have been refused with {code}", O::NAME),
        }
    }

    /// Makes a change, and waits until it is durable.
    pub fn write<T: Send + 'static>(&self, work: impl FnOnce(&mut Tx) -> Result<T> + Send + 'static) -> Result<T> {
        self.wait(self.database.write(work))
    }

    /// Reads what is durable.
    pub fn read<T: Send + 'static>(&self, work: impl FnOnce(&mut Tx) -> Result<T> + Send + 'static) -> Result<T> {
        self.wait(self.database.read(work))
    }
}
