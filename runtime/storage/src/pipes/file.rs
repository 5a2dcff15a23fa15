//! The pipe log's file, which holds JSON Lines and is only appended to until it is compacted.
//!
//! A line is either `{"entry": ...}`, which replaces any earlier entry with its id, or `{"ack": ID}`, which removes the
//! entry. Only the position and due time of each entry are kept in memory, not the rows.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, BufWriter, ErrorKind, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use runnel_types::{Timestamp, json};
use serde::{Deserialize, Serialize};
use ulid::Ulid;

use super::PipeLogEntry;

/// One line of the file. Its serialised form is part of the data format.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Record {
    Entry(Box<PipeLogEntry>),
    Ack(Ulid),
}

/// The position of an entry's latest line in the file, and when the entry is due.
#[derive(Clone, Copy)]
pub(super) struct LineLocation {
    offset: u64,
    pub(super) length: usize,
    pub(super) due_at: Option<Timestamp>,
}

#[derive(Default)]
pub(super) struct LogFile {
    path: PathBuf,
    /// The open file. It is `None` while the log is empty and has no file.
    file: Option<File>,
    /// The offset at which the last complete line ends.
    pub(super) size: u64,
    /// The total size of the lines that `locations` points at.
    live: u64,
    pub(super) locations: BTreeMap<Ulid, LineLocation>,
    pub(super) pending: BTreeSet<(Timestamp, Ulid)>,
    pub(super) discarded: BTreeSet<Ulid>,
}

impl LogFile {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let mut log = Self { path: path.to_owned(), ..Self::default() };
        let file = match File::options().read(true).write(true).open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(log),
            opened => opened?,
        };
        let (mut reader, mut line) = (BufReader::new(&file), Vec::new());
        while reader.read_until(b'\n', &mut line)? > 0 && line.ends_with(b"\n") {
            match json::from_stored(&line) {
                Ok(record) => log.index(&record, line.len()),
                Err(error) => {
                    tracing::warn!(path = %path.display(), offset = log.size, %error, "passing over a damaged line");
                    log.size += line.len() as u64;
                }
            }
            line.clear();
        }
        // A torn last line was never acknowledged, so it is safe to cut off. Its record will be written again.
        file.set_len(log.size)?;
        log.file = Some(file);
        Ok(log)
    }

    /// Appends the records, and returns once they are synced to disk.
    pub(super) fn append(&mut self, records: &[Record]) -> io::Result<()> {
        if records.is_empty() {
            return Ok(());
        }
        let lines = records.iter().map(|record| Ok(serde_json::to_string(record)? + "\n"));
        let lines = lines.collect::<io::Result<Vec<_>>>()?;
        let file = match self.file.take() {
            Some(file) => file,
            None => create(&self.path).and_then(|file| self.sync_folder().map(|()| file))?,
        };
        let file = self.file.insert(file);
        file.write_all_at(lines.concat().as_bytes(), self.size)?;
        file.sync_data()?;
        records.iter().zip(lines).for_each(|(record, line)| self.index(record, line.len()));
        Ok(())
    }

    pub(super) fn read(&self, location: LineLocation) -> io::Result<PipeLogEntry> {
        match json::from_stored(&self.line(location)?)? {
            Record::Entry(entry) => Ok(*entry),
            Record::Ack(_) => Err(io::Error::other("the file was changed by something else")),
        }
    }

    /// Rewrites the file without its obsolete lines once they make up half of it, which keeps the total cost linear.
    pub(super) fn compact(&mut self) -> io::Result<()> {
        if self.file.is_none() || self.live > self.size / 2 {
            return Ok(());
        }
        if self.locations.is_empty() {
            fs::remove_file(&self.path)?;
        } else {
            let temporary = self.path.with_extension("compacting");
            let mut writer = BufWriter::new(create(&temporary)?);
            self.locations.values().try_for_each(|location| writer.write_all(&self.line(*location)?))?;
            writer.into_inner()?.sync_data()?;
            fs::rename(temporary, &self.path)?;
        }
        self.sync_folder()?;
        *self = Self::open(&self.path)?;
        Ok(())
    }

    fn index(&mut self, record: &Record, length: usize) {
        let id = match record {
            Record::Entry(entry) => entry.piped.id,
            Record::Ack(id) => *id,
        };
        if let Some(old) = self.locations.remove(&id) {
            self.live -= old.length as u64;
            match old.due_at {
                Some(due_at) => self.pending.remove(&(due_at, id)),
                None => self.discarded.remove(&id),
            };
        }
        if let Record::Entry(entry) = record {
            self.locations.insert(id, LineLocation { offset: self.size, length, due_at: entry.next_attempt_at });
            self.live += length as u64;
            match entry.next_attempt_at {
                Some(due_at) => self.pending.insert((due_at, id)),
                None => self.discarded.insert(id),
            };
        }
        self.size += length as u64;
    }

    fn line(&self, location: LineLocation) -> io::Result<Vec<u8>> {
        let mut line = vec![0; location.length];
        self.file.as_ref().ok_or(ErrorKind::NotFound)?.read_exact_at(&mut line, location.offset)?;
        Ok(line)
    }

    fn sync_folder(&self) -> io::Result<()> {
        self.path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
    }
}

fn create(path: &Path) -> io::Result<File> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    File::options().read(true).write(true).create(true).truncate(true).mode(0o600).open(path)
}
