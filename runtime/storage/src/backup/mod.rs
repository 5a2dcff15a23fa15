//! Works on a tenant's database as a whole: inspects it, copies it, and writes and loads its backups. These calls
//! block.

mod archive;
mod file_name;

pub use archive::{Archive, Header, back_up};
pub use file_name::BackupName;
use runnel_db::{Connection, DumpChunk, Location, params};
use runnel_types::{Code, Fault};

use crate::Result;
use crate::migrations::MIGRATIONS;

/// The last migration that this release knows.
pub const SCHEMA_VERSION: u32 = MIGRATIONS[MIGRATIONS.len() - 1].version;

/// How many chunks one transaction loads. A server aborts a transaction that takes more than a few seconds.
const LOCAL_BATCH: usize = 16;
const REMOTE_BATCH: usize = 4;

/// The schema version and the size of a database.
#[derive(Clone, Copy, Debug, Default)]
pub struct DatabaseInfo {
    /// The version of the last migration that was applied.
    pub schema_version: u32,
    /// The size of the database in bytes.
    pub bytes: u64,
}

/// Inspects a database without changing it. With `thorough` it reads every page, and fails if one is damaged.
pub fn inspect(location: &Location, thorough: bool) -> Result<DatabaseInfo> {
    if is_absent(location) {
        return Ok(DatabaseInfo::default());
    }
    let mut connection = Connection::open_reader(location)?;
    let schema_version = connection.schema_version()?;
    if schema_version > SCHEMA_VERSION {
        return Err(runnel_db::Error::TooNew { found: schema_version, supported: SCHEMA_VERSION }.into());
    }
    if thorough && let Some(mut row) = connection.query_one("SELECT * FROM pragma_quick_check LIMIT 1", params![])? {
        let report: String = row.next()?;
        if report != "ok" {
            return Err(crate::Error::Corrupt(report));
        }
    }
    let size =
        connection.query_one("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size", params![])?;
    Ok(DatabaseInfo { schema_version, bytes: size.map_or(Ok(0), |mut row| row.next())? })
}

/// Refuses a database that has lost its schema. Call it only for one that is known to have had a schema.
pub fn require_schema(location: &Location) -> Result<()> {
    check_schema(&mut Connection::open_reader(location)?)
}

pub(crate) fn check_schema(connection: &mut Connection) -> Result<()> {
    // Every database has had these tables since its first migration.
    let select = "SELECT name FROM sqlite_master WHERE name IN ('migrations', 'setting', 'deployment', 'execution')";
    if connection.query(select, params![])?.len() == 4 {
        return Ok(());
    }
    let message = "the tenant's database has lost its schema; put the right one back, or use `runnel tenant restore`";
    Err(Fault::new(Code::UNAVAILABLE, message).into())
}

/// Copies a database that nobody writes to into an empty one, and returns the number of rows. `progress` is called with
/// the number of rows so far.
pub fn copy(from: &Location, to: &Location, mut progress: impl FnMut(u64)) -> Result<u64> {
    let mut loader = Loader::new(to)?;
    Connection::open(from)?.dump(|chunk| loader.add(chunk).map(|()| progress(loader.rows)))?;
    loader.finish()
}

/// A local database has no file until it is first opened.
fn is_absent(location: &Location) -> bool {
    matches!(location, Location::File(path) if !path.exists())
}

/// Loads the chunks of a dump into a database, a few in each transaction.
struct Loader {
    connection: Connection,
    batch: Vec<DumpChunk>,
    rows: u64,
}

impl Loader {
    fn new(location: &Location) -> Result<Self> {
        Ok(Self { connection: Connection::open(location)?, batch: Vec::new(), rows: 0 })
    }

    fn add(&mut self, chunk: DumpChunk) -> Result<()> {
        self.rows += chunk.rows() as u64;
        self.batch.push(chunk);
        if self.batch.len() >= if self.connection.is_remote() { REMOTE_BATCH } else { LOCAL_BATCH } {
            self.connection.load(std::mem::take(&mut self.batch))?;
        }
        Ok(())
    }

    fn finish(mut self) -> Result<u64> {
        self.connection.load(self.batch)?;
        Ok(self.rows)
    }
}
