//! Keeping a database's former owners from writing to it.

use crate::{Backend, Connection, Error, Result, params};

pub(super) const TABLE: &str = "fence";

const CREATE: &str =
    "CREATE TABLE IF NOT EXISTS fence (id INTEGER PRIMARY KEY CHECK (id = 1), number INTEGER NOT NULL) STRICT";

/// SQLite's words for a failed check.
const BREACH: &str = "NOT NULL constraint failed: fence.number";

impl Connection {
    /// Raises the database's fencing number, and has each later write transaction check that it is still this one.
    pub(super) fn raise_fence(&mut self, number: i64) -> Result<()> {
        if !self.is_remote() {
            return Err(Error::Statement("only a remote database can be fenced".into()));
        }
        let raise = format!(
            "{CREATE}; INSERT INTO fence VALUES (1, {number}) ON CONFLICT (id) DO UPDATE SET number = max(number, {number})"
        );
        self.execute_script(&raise)?;
        if self.query_one("SELECT 1 FROM fence WHERE number = ?", params![number])?.is_none() {
            return Err(explain(BREACH.into()));
        }
        if let Backend::Remote(remote) = &mut self.backend {
            // It touches no row while the number is right, and otherwise fails. So it needs no answer, and travels
            // with the transaction's first statement.
            remote.check_with(format!("UPDATE fence SET number = NULL WHERE number != {number}"));
        }
        Ok(())
    }
}

/// The error for a statement of transaction control that failed with `message`.
pub(super) fn explain(message: String) -> Error {
    Error::Unavailable(if message.contains(BREACH) { "another instance has taken it over".into() } else { message })
}
