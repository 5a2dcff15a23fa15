//! The file of a working copy.
//!
//! Nothing is synced while the file is in use, so a crash may leave it damaged. It is therefore named `.open` during
//! that time, and such a file is never opened again. Only a clean close syncs it and renames it to `.db`.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ulid::Ulid;

use crate::local::Local;
use crate::{Backend, Connection, Error, Result, create_private_folder, params, position};

/// The path of a copy without its extension, or `None` for a temporary copy. Dropping it removes a file in use.
pub(super) struct CopyFile(Option<PathBuf>);

impl CopyFile {
    pub(super) fn new(path: Option<PathBuf>) -> Self {
        Self(path)
    }

    pub(super) fn is_kept(&self) -> bool {
        self.0.is_some()
    }

    pub(super) fn name(&self) -> Option<&str> {
        self.0.as_deref()?.file_name()?.to_str()
    }

    /// Returns the folder for the temporary files that belong to this copy.
    pub(super) fn folder(&self) -> PathBuf {
        self.0.as_deref().and_then(Path::parent).map_or_else(std::env::temp_dir, Path::to_path_buf)
    }

    /// Opens the copy that was closed last, and returns it with its position. If there is no sound one, it returns an
    /// empty database.
    pub(super) fn open_kept(&self) -> Result<(Connection, Option<Ulid>)> {
        let kept = |path: &Path| {
            fs::rename(with_suffix(path, CLOSED), with_suffix(path, OPEN)).ok()?;
            // If a power cut undid the rename, a damaged file would look cleanly closed.
            File::open(self.folder()).and_then(|folder| folder.sync_all()).ok()?;
            let mut local = connect(&with_suffix(path, OPEN)).ok()?;
            let report: String = local.query_one("PRAGMA quick_check(1)", params![]).ok()??.get(0).ok()?;
            let position = position::read(&mut local).ok()??;
            (report == "ok").then_some((local, Some(position)))
        };
        self.0.as_deref().and_then(kept).map_or_else(|| Ok((Self(None).create()?, None)), Ok)
    }

    /// Creates an empty copy in place of the one in use.
    pub(super) fn create(&self) -> Result<Connection> {
        // SQLite takes an empty name for a temporary database.
        let Some(path) = &self.0 else { return connect(Path::new("")) };
        let path = with_suffix(path, OPEN);
        create_private_folder(&self.folder()).and_then(|()| remove(&path)).map_err(|error| failed(&path, &error))?;
        connect(&path)
    }

    /// Marks the copy as cleanly closed. Nothing may be written to it afterwards.
    pub(super) fn keep(&mut self) -> Result<()> {
        let Some(path) = self.0.take() else { return Ok(()) };
        let open = with_suffix(&path, OPEN);
        match File::open(&open).and_then(|file| file.sync_all()) {
            // The copy may be deleted at any time.
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            synced => synced.and_then(|()| fs::rename(&open, with_suffix(&path, CLOSED))),
        }
        .map_err(|error| failed(&open, &error))
    }
}

impl Drop for CopyFile {
    fn drop(&mut self) {
        if let Some(path) = &self.0 {
            let _ = remove(&with_suffix(path, OPEN));
        }
    }
}

const OPEN: &str = ".open";
const CLOSED: &str = ".db";

/// Removes the working copy at `path`, if there is one.
pub fn remove_working_copy(path: &Path) -> io::Result<()> {
    [OPEN, CLOSED].into_iter().try_for_each(|suffix| remove(&with_suffix(path, suffix)))
}

/// Removes the working copies in `folder` that nothing has written to for `age`, and those whose name is not
/// `is_wanted`. A copy that is in use goes on working.
pub fn remove_old_working_copies(folder: &Path, age: Duration, is_wanted: impl Fn(&str) -> bool) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let modified = entry.metadata().and_then(|file| file.modified());
        let is_old = modified.is_ok_and(|time| time.elapsed().is_ok_and(|elapsed| elapsed > age));
        if is_old || !entry.path().file_stem().and_then(|name| name.to_str()).is_some_and(&is_wanted) {
            let _ = remove(&entry.path());
        }
    }
}

fn connect(path: &Path) -> Result<Connection> {
    Ok(Connection::new(Backend::Local(Local::open_copy(path)?)))
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut path = path.as_os_str().to_owned();
    path.push(suffix);
    path.into()
}

fn remove(path: &Path) -> io::Result<()> {
    fs::remove_file(path).or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

fn failed(path: &Path, error: &io::Error) -> Error {
    Error::Unavailable(format!("cannot write the working copy {}: {error}", path.display()))
}
