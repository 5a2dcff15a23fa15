//! Numbered changes to a schema. They are recorded in a table, because Turso does not let `user_version` be set.

use crate::{Connection, Error, Result, params};

const CREATE_RECORD: &str = "CREATE TABLE IF NOT EXISTS migrations (
    version INTEGER PRIMARY KEY, name TEXT NOT NULL, applied_at INTEGER NOT NULL) STRICT";

/// One change to a schema. Once released it is never edited.
#[derive(Clone, Copy, Debug)]
pub struct Migration {
    /// The position of the migration in the order, counted from 1.
    pub version: u32,
    /// A short name that tells people what the migration adds.
    pub name: &'static str,
    /// The statements to run, separated by semicolons.
    pub sql: &'static str,
}

impl Connection {
    /// Applies the migrations that the database lacks, each in a transaction. They must be given in order.
    ///
    /// A database that is up to date is not written to. A database that a later release has migrated is refused.
    pub fn migrate(&mut self, migrations: &[Migration]) -> Result<()> {
        let found = self.schema_version()?;
        let supported = migrations.last().map_or(0, |migration| migration.version);
        if found > supported {
            return Err(Error::TooNew { found, supported });
        }
        for &Migration { version, name, sql } in migrations.iter().filter(|migration| migration.version > found) {
            self.transaction(|connection| {
                connection.execute(CREATE_RECORD, params![])?;
                // Another server may have applied it since the version was read.
                let record = "INSERT INTO migrations VALUES (?, ?, unixepoch() * 1000) ON CONFLICT DO NOTHING";
                match connection.execute(record, params![version, name])? {
                    0 => Ok(()),
                    _ => connection.execute_script(sql),
                }
            })
            .map_err(|cause| Error::Migration { version, name, cause: Box::new(cause) })?;
        }
        Ok(())
    }

    /// The highest migration applied, or 0 in a new database.
    pub fn schema_version(&mut self) -> Result<u32> {
        if self.query_one("SELECT 1 FROM sqlite_master WHERE name = 'migrations'", params![])?.is_none() {
            return Ok(0);
        }
        let latest = self.query_one("SELECT version FROM migrations ORDER BY version DESC LIMIT 1", params![])?;
        latest.map_or(Ok(0), |mut row| row.get(0))
    }
}
