//! Fencing, which keeps an instance that has lost its lease from writing to a remote database.

use crate::{Backend, Connection, Error, Result, params};

pub(super) const TABLE: &str = "fence";

const CREATE: &str =
    "CREATE TABLE IF NOT EXISTS fence (id INTEGER PRIMARY KEY CHECK (id = 1), number INTEGER NOT NULL) STRICT";

/// The message with which SQLite fails the fence check.
const FENCE_VIOLATION: &str = "NOT NULL constraint failed: fence.number";

impl Connection {
    /// Raises the database's fencing number to `number`, and fails if it is already higher. Every later write
    /// transaction of this connection checks that the number has not changed.
    pub(super) fn raise_fence(&mut self, number: i64) -> Result<()> {
        if !self.is_remote() {
            return Err(Error::Statement("only a remote database can be fenced".into()));
        }
        let raise = format!(
            "{CREATE}; INSERT INTO fence VALUES (1, {number}) ON CONFLICT (id) DO UPDATE SET number = max(number, {number})"
        );
        self.execute_script(&raise)?;
        if self.query_one("SELECT 1 FROM fence WHERE number = ?", params![number])?.is_none() {
            return Err(control_error(FENCE_VIOLATION.into()));
        }
        if let Backend::Remote(remote) = &mut self.backend {
            // This statement changes no row while the number is right, and fails otherwise. Nothing has to read its
            // result, so it is sent together with the transaction's first statement.
            remote.set_fence_check(format!("UPDATE fence SET number = NULL WHERE number != {number}"));
        }
        Ok(())
    }
}

/// Makes the error for a transaction control statement or a fence check that failed with `message`.
pub(super) fn control_error(message: String) -> Error {
    Error::Unavailable(if message.contains(FENCE_VIOLATION) {
        "another instance has taken it over".into()
    } else {
        message
    })
}
