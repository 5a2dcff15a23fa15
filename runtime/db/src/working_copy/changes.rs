//! The statements that bring the primary up to date with one batch.

use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::path::PathBuf;

use serde_json::value::RawValue;
use tempfile::SpooledTempFile;

use crate::{Connection, Error, Result, Value, hrana};

/// A batch of more than this many bytes waits in a temporary file, since one statement can change a whole table.
const MAX_BYTES_IN_MEMORY: usize = 1 << 20;

/// A list of statements and scripts, each as one line of JSON. A statement is an object as Hrana sends it, and a script
/// is a string.
pub(super) struct Changes {
    lines: SpooledTempFile,
    /// How many bytes of `lines` count. Any that follow were rolled back.
    len: u64,
}

impl Changes {
    pub(super) fn new(folder: PathBuf) -> Self {
        Self { lines: SpooledTempFile::new_in(MAX_BYTES_IN_MEMORY, folder), len: 0 }
    }

    pub(super) fn len(&self) -> u64 {
        self.len
    }

    pub(super) fn truncate(&mut self, len: u64) {
        self.len = len;
    }

    pub(super) fn push_statement(&mut self, sql: &str, params: Vec<Value>) -> Result<()> {
        self.push(&hrana::Statement::new(sql, params, false))
    }

    pub(super) fn push_script(&mut self, sql: &str) -> Result<()> {
        self.push(&sql)
    }

    fn push(&mut self, item: &impl serde::Serialize) -> Result<()> {
        let mut line = serde_json::to_vec(item).map_err(failed)?;
        line.push(b'\n');
        self.lines.seek(SeekFrom::Start(self.len)).and_then(|_| self.lines.write_all(&line)).map_err(failed)?;
        self.len += line.len() as u64;
        Ok(())
    }

    /// Makes the changes in the open transaction of `primary`.
    pub(super) fn apply(&mut self, primary: &mut Connection) -> Result<()> {
        self.lines.rewind().map_err(failed)?;
        for line in BufReader::new((&mut self.lines).take(self.len)).lines() {
            let line = line.map_err(failed)?;
            if line.starts_with('"') {
                primary.execute_script(&serde_json::from_str::<String>(&line).map_err(failed)?)?;
            } else {
                primary.execute_deferred(RawValue::from_string(line).map_err(failed)?)?;
            }
        }
        Ok(())
    }
}

fn failed(error: impl Into<io::Error>) -> Error {
    Error::Unavailable(format!("cannot keep the changes for the primary database: {}", error.into()))
}
