//! The data folder: its lock, and the files in it that only its owner may read.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use crate::{Error, Result};

const PRIVATE_FOLDER: u32 = 0o700;
const PRIVATE_FILE: u32 = 0o600;
const TENANTS: &str = "tenants";
/// A disk that has less room than this counts as full.
const PROBE_BYTES: usize = 256 << 10;

/// A data folder that no other server is using.
pub(crate) struct Folder {
    root: PathBuf,
    /// The system releases the lock when the process ends, however it ends.
    _lock: File,
}

impl Folder {
    /// Creates the folder if needed, and locks it.
    pub(crate) fn lock(root: &Path) -> Result<Self> {
        let root = std::path::absolute(root).map_err(Error::io("find", root))?;
        // Only an empty folder is made private, because one with other contents may have other users. Each file is
        // created private in either case.
        if fs::read_dir(&root).is_ok_and(|mut entries| entries.next().is_none()) {
            fs::set_permissions(&root, fs::Permissions::from_mode(PRIVATE_FOLDER)).ok();
        }
        let tenants = root.join(TENANTS);
        DirBuilder::new()
            .recursive(true)
            .mode(PRIVATE_FOLDER)
            .create(&tenants)
            .map_err(Error::io("create", &tenants))?;

        let path = root.join("lock");
        let mut lock = private().open(&path).map_err(Error::io("open", &path))?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                let process = fs::read_to_string(&path).ok().and_then(|text| text.trim().parse().ok());
                return Err(Error::Locked { folder: root, process });
            }
            Err(TryLockError::Error(error)) => return Err(Error::io("lock", &path)(error)),
        }
        lock.set_len(0).and_then(|()| writeln!(lock, "{}", std::process::id())).map_err(Error::io("write", &path))?;
        Ok(Self { root, _lock: lock })
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.root.join(name)
    }

    pub(crate) fn tenant_file(&self, name: &str) -> PathBuf {
        self.root.join(TENANTS).join(name)
    }

    /// Removes a database's file and its WAL files, ignoring any that do not exist.
    pub(crate) fn remove_tenant_database(&self, name: &str) -> Result<()> {
        ["", "-wal", "-shm"]
            .iter()
            .try_for_each(|suffix| remove_if_exists(&self.tenant_file(&format!("{name}{suffix}"))))
    }

    pub(crate) fn has_tenant_databases(&self) -> bool {
        let is_database = |entry: fs::DirEntry| entry.path().extension().is_some_and(|extension| extension == "db");
        fs::read_dir(self.path(TENANTS)).is_ok_and(|entries| entries.flatten().any(is_database))
    }

    /// Writes a file and removes it again. The file is not synced, so it usually never reaches the disk.
    pub(crate) fn probe(&self) -> Result<()> {
        let path = self.tenant_file("probe");
        let written = private().open(&path).and_then(|mut file| file.write_all(&vec![0; PROBE_BYTES]));
        written.map_err(Error::io("write", &path)).and(remove_if_exists(&path))
    }

    /// Creates an empty private file unless it exists. SQLite gives its WAL files the mode of the database file.
    pub(crate) fn touch(&self, name: &str) -> Result<PathBuf> {
        let path = self.path(name);
        // Closing a descriptor drops the process's locks on the file, so an existing database is left alone.
        if !path.exists() {
            private().open(&path).map_err(Error::io("create", &path))?;
        }
        Ok(path)
    }

    /// Reads a key file of the data folder with [`read_key_file`]. A missing or empty file gives `None`.
    pub(crate) fn read_key(&self, name: &str) -> Result<Option<String>> {
        let path = self.path(name);
        match read_key_file(&path) {
            Ok(key) => Ok(key),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(Error::io("read", &path)(error)),
        }
    }

    /// Writes a key file atomically and durably.
    pub(crate) fn write_key(&self, name: &str, key: &str) -> Result<()> {
        let temporary = format!("{name}.tmp");
        let path = self.path(&temporary);
        let write = || {
            let mut file = private().truncate(true).open(&path)?;
            writeln!(file, "{key}")?;
            file.sync_all()
        };
        write().map_err(Error::io("write", &path))?;
        self.rename(&temporary, name)
    }

    pub(crate) fn rename(&self, from: &str, to: &str) -> Result<()> {
        let to = self.path(to);
        fs::rename(self.path(from), &to)
            .and_then(|()| File::open(&self.root)?.sync_all())
            .map_err(Error::io("write", &to))
    }

    pub(crate) fn remove(&self, name: &str) -> Result<()> {
        let path = self.path(name);
        fs::remove_file(&path).map_err(Error::io("remove", &path))
    }
}

/// Reads a key from a file that an editor may have saved as UTF-16, or with a byte order mark or white space. Returns
/// `None` if the file holds no key.
pub fn read_key_file(path: &Path) -> io::Result<Option<String>> {
    Ok(clean_key(&decode(&fs::read(path)?)))
}

/// Removes the byte order mark and white space that editors and shells put around a key. Returns `None` if nothing is
/// left.
pub(crate) fn clean_key(text: &str) -> Option<String> {
    Some(text.trim_start_matches('\u{feff}').trim().to_owned()).filter(|key| !key.is_empty())
}

pub(crate) fn remove_if_exists(path: &Path) -> Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(Error::io("remove", path)(error)),
        _ => Ok(()),
    }
}

fn decode(bytes: &[u8]) -> String {
    let unit = match bytes {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return String::from_utf8_lossy(bytes).into_owned(),
    };
    String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
}

fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.create(true).write(true).truncate(false).mode(PRIVATE_FILE);
    options
}
