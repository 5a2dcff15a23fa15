//! The position that a database stores, which names the last batch that a commit log has given it.

use ulid::Ulid;

use crate::{Connection, Result, params};

pub(crate) const TABLE: &str = "log_position";
pub(crate) const CREATE: &str =
    "CREATE TABLE IF NOT EXISTS log_position (id INTEGER PRIMARY KEY CHECK (id = 1), position BLOB NOT NULL) STRICT";
pub(crate) const WRITE: &str = "INSERT INTO log_position VALUES (1, ?1) ON CONFLICT DO UPDATE SET position = ?1";

pub(crate) fn read(connection: &mut Connection) -> Result<Option<Ulid>> {
    connection.query_one("SELECT position FROM log_position", params![])?.map(|mut row| row.get(0)).transpose()
}

pub(crate) fn write(connection: &mut Connection, position: Ulid) -> Result<()> {
    connection.execute(WRITE, params![position]).map(drop)
}
