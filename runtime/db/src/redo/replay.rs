//! Gives databases back the batches that a power cut has taken from them.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use super::record::{MAGIC, Record};
use crate::{Connection, Error, Location, Result, position, sync_wal};

/// Applies the segments in `folder` to the databases in the folder `databases`, and deletes them. It is safe to repeat.
pub(super) fn replay(folder: &Path, databases: &Path) -> Result<()> {
    let failed = |error: io::Error| Error::Unavailable(format!("cannot replay {}: {error}", folder.display()));
    let entries = match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        entries => entries.map_err(failed)?,
    };
    let mut segments: Vec<PathBuf> =
        entries.map(|entry| Ok(entry?.path())).collect::<Result<_, _>>().map_err(failed)?;
    segments.retain(|path| path.extension().is_some_and(|extension| extension == "log"));
    segments.sort();
    for segment in &segments {
        let bytes = fs::read(segment).map_err(failed)?;
        let mut by_database = BTreeMap::<_, Vec<_>>::new();
        // A segment without its first bytes was never synced.
        for record in Record::read_all(bytes.strip_prefix(MAGIC).unwrap_or_default()) {
            by_database.entry(record.name).or_default().push(record);
        }
        for (name, records) in by_database {
            let path = databases.join(name);
            apply(&path, records).map_err(|error| {
                Error::Unavailable(format!(
                    "the last changes to {} cannot be restored from {}: {error}; mend the cause, or move the database \
                     away and use `runnel tenant restore`",
                    path.display(),
                    segment.display()
                ))
            })?;
        }
        fs::remove_file(segment).map_err(failed)?;
    }
    // New segments are numbered from the start again, so no old one may come back.
    if segments.is_empty() { Ok(()) } else { File::open(folder).and_then(|it| it.sync_all()).map_err(failed) }
}

fn apply(path: &Path, records: Vec<Record<'_>>) -> Result<()> {
    // The database has been deleted or moved to another place since.
    if !path.metadata().is_ok_and(|file| file.len() > 0) {
        return Ok(());
    }
    Connection::open(&Location::File(path.into()))?.transaction(|connection| {
        connection.execute_script(position::CREATE)?;
        let found = position::read(connection)?;
        let mut current = found;
        for record in records {
            if current == Some(record.previous) {
                current = Some(record.position);
                let statements = record.statements().ok_or_else(|| Error::Decode("a record is malformed".into()))?;
                statements.into_iter().try_for_each(|(sql, params)| connection.query(sql, params).map(drop))?;
            }
        }
        current.filter(|_| current != found).map_or(Ok(()), |current| position::write(connection, current))
    })?;
    // After a killed process, the database has its last commits but may not have synced them.
    sync_wal(path)
}
