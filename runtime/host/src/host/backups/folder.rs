//! The folder of scheduled backups. These calls block.
//!
//! A backup is written under its name with the suffix `.partial`, and gets its real name only once it is on disk and
//! has been read back. Only files whose names [`BackupName`] accepts are ever deleted.

use std::collections::HashMap;
use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use runnel_storage::Result;
use runnel_storage::backup::{Archive, BackupName};
use runnel_types::{Code, Fault};

const PARTIAL_SUFFIX: &str = ".partial";

/// The files of one tenant's name.
#[derive(Clone, Default)]
pub(super) struct Files {
    /// The finished backups, oldest first.
    pub(super) finished: Vec<BackupName>,
    /// The backups that a crash left unfinished, or that another instance is writing.
    pub(super) partial: Vec<BackupName>,
}

/// Creates the folder if need be, and lists its backups by the name of their tenant.
pub(super) fn list(folder: &Path) -> Result<HashMap<String, Files>> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(failed("create", folder))?;
    let mut tenants = HashMap::<_, Files>::new();
    for entry in fs::read_dir(folder).map_err(failed("read", folder))? {
        let file_name = entry.map_err(failed("read", folder))?.file_name();
        let Some(file_name) = file_name.to_str() else { continue };
        let partial = file_name.strip_suffix(PARTIAL_SUFFIX);
        if let Some(name) = BackupName::parse(partial.unwrap_or(file_name)) {
            let files = tenants.entry(name.tenant.clone()).or_default();
            if partial.is_some() { &mut files.partial } else { &mut files.finished }.push(name);
        }
    }
    tenants.values_mut().for_each(|files| files.finished.sort());
    Ok(tenants)
}

/// Creates the empty file that a backup is written to.
pub(super) fn create_partial(folder: &Path, name: &BackupName) -> Result<File> {
    remove_partial(folder, name);
    let path = partial_path(folder, name);
    OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path).map_err(failed("create", &path))
}

pub(super) fn remove_partial(folder: &Path, name: &BackupName) {
    remove(&partial_path(folder, name));
}

/// Syncs a written backup, checks that reading it gives the `rows` that were written, and gives it its real name.
pub(super) fn finish(folder: &Path, name: &BackupName, file: &File, rows: u64) -> Result<()> {
    let partial = partial_path(folder, name);
    file.sync_all().map_err(failed("write", &partial))?;
    // Without this, the check would read the page cache instead of the disk. It is only advice, so it may fail.
    #[cfg(target_os = "linux")]
    let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
    let found = Archive::open(File::open(&partial).map_err(failed("read", &partial))?)?.verify()?;
    if found != rows {
        let message = format!("{} holds {found} rows, but {rows} were written; check the disk", partial.display());
        return Err(Fault::new(Code::INVALID_BACKUP, message).into());
    }
    let path = folder.join(name.to_string());
    fs::rename(&partial, &path).and_then(|()| File::open(folder)?.sync_all()).map_err(failed("write", &path))
}

/// Deletes the oldest of a tenant's `earlier` backups, so that `keep` remain with the `new` one.
pub(super) fn prune(folder: &Path, new: &BackupName, earlier: &[BackupName], keep: usize) {
    let own = earlier.iter().filter(|name| name.id == new.id && name.to_string() != new.to_string());
    own.rev().skip(keep.saturating_sub(1)).for_each(|name| remove(&folder.join(name.to_string())));
}

fn partial_path(folder: &Path, name: &BackupName) -> PathBuf {
    folder.join(format!("{name}{PARTIAL_SUFFIX}"))
}

fn remove(path: &Path) {
    if let Some(error) = fs::remove_file(path).err().filter(|error| error.kind() != io::ErrorKind::NotFound) {
        tracing::warn!(file = %path.display(), %error, "cannot delete a backup that is no longer needed");
    }
}

fn failed(verb: &str, path: &Path) -> impl FnOnce(io::Error) -> runnel_storage::Error {
    move |error| {
        let message = format!("cannot {verb} {}: {error}; check --backup-dir", path.display());
        Fault::new(Code::UNAVAILABLE, message).into()
    }
}
