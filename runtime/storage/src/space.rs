//! The disk space that a database takes: its quota, its free pages and its write-ahead log.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use runnel_db::params;
use runnel_types::{Code, Fault};
use serde_json::json;

use crate::{Error, Operation, Result, Tx};

/// How many pages one operation returns to the file system. Each may have to be moved first.
const PAGES_PER_STEP: u64 = 512;

/// Free pages are soon used again, so this many are kept, or an eighth of the file if that is more.
const SPARE_PAGES: u64 = 256;

/// The storage quota. The writer measures the size, and the host sets the limit and checks it when it admits runs.
#[derive(Default)]
pub(crate) struct Quota {
    /// The limit in bytes, or 0 if there is none.
    max: AtomicU64,
    /// The bytes in use at the last measurement. The size is measured only while there is a limit.
    used: AtomicU64,
}

impl Quota {
    /// Sets the limit, and returns whether that changed it.
    pub(crate) fn set(&self, bytes: u64) -> bool {
        self.max.load(Ordering::Relaxed) != bytes && self.max.swap(bytes, Ordering::Relaxed) != bytes
    }

    pub(crate) fn is_set(&self) -> bool {
        self.max.load(Ordering::Relaxed) > 0
    }

    /// Refuses a write while the quota is used up, unless the write deletes data.
    pub(crate) fn allow<O: Operation>(&self) -> Result<(), Fault> {
        if !O::WRITES || O::NAME.ends_with("delete") || O::NAME.ends_with("drop") { Ok(()) } else { self.check() }
    }

    /// Fails with `LIMIT_EXCEEDED` if the quota is used up.
    pub(crate) fn check(&self) -> Result<(), Fault> {
        let (max, used) = (self.max.load(Ordering::Relaxed), self.used.load(Ordering::Relaxed));
        if max == 0 || used < max {
            return Ok(());
        }
        let (max, used) = (max >> 20, used >> 20);
        let message = format!(
            "the tenant stores {used} MiB, and the limit `max_storage_mb` is {max}; \
             delete data, or with `runnel tenant limits` raise it or lower `max_history_mb`"
        );
        let details = json!({ "limit": "max_storage_mb", "max": max, "retry_after_sec": 60 });
        Err(Fault::new(Code::LIMIT_EXCEEDED, message).with_details(details))
    }
}

/// Returns the size in bytes of the pages that are in use.
pub fn used_bytes(tx: &mut Tx) -> Result<u64> {
    let Pages { all, free, page_size } = Pages::count(tx)?;
    Ok((all - free) * page_size)
}

/// Updates the size that the quota is checked against.
pub(crate) fn measure(tx: &mut Tx) -> Result<()> {
    let used = used_bytes(tx)?;
    tx.quota.used.store(used, Ordering::Relaxed);
    Ok(())
}

/// Returns a batch of free pages to the file system, and returns whether calling again may free more. It does nothing
/// for a remote database, whose server manages its own space.
// rename: incremental_vacuum
pub fn give_back(tx: &mut Tx) -> Result<bool> {
    if tx.is_remote() {
        return Ok(false);
    }
    let Pages { all, free, .. } = Pages::count(tx)?;
    let surplus = free.saturating_sub(SPARE_PAGES.max(all / 8));
    if surplus == 0 {
        return Ok(false);
    }
    tx.query(&format!("PRAGMA incremental_vacuum({PAGES_PER_STEP})"), params![])?;
    // A file that was created without `auto_vacuum` frees nothing, and the caller must not loop for ever.
    Ok(Pages::count(tx)?.free < free)
}

/// Writes 256 KiB to find out whether a full disk has space again. It has if the transaction commits.
pub fn probe(tx: &mut Tx) -> Result<()> {
    tx.execute("INSERT OR REPLACE INTO setting VALUES ('probe', randomblob(262144))", params![])?;
    Ok(())
}

/// Deletes what [`probe`] wrote.
pub fn end_probe(tx: &mut Tx) -> Result<()> {
    tx.execute("DELETE FROM setting WHERE name = 'probe'", params![])?;
    Ok(())
}

/// Makes a minimal change, so that the transaction writes to the write-ahead log.
pub(crate) fn touch(tx: &mut Tx) -> Result<()> {
    tx.execute("INSERT OR REPLACE INTO setting VALUES ('touched', randomblob(1))", params![])?;
    Ok(())
}

pub(crate) fn log_path(database: &Path) -> PathBuf {
    let mut path = database.as_os_str().to_owned();
    path.push("-wal");
    path.into()
}

pub(crate) fn file_bytes(path: &Path) -> u64 {
    std::fs::metadata(path).map_or(0, |file| file.len())
}

struct Pages {
    all: u64,
    free: u64,
    page_size: u64,
}

impl Pages {
    fn count(tx: &mut Tx) -> Result<Self> {
        let sql = "SELECT * FROM pragma_page_count, pragma_freelist_count, pragma_page_size";
        let mut row = tx.query_one(sql, params![])?.ok_or_else(|| Error::Corrupt("the database has no size".into()))?;
        Ok(Self { all: row.next()?, free: row.next()?, page_size: row.next()? })
    }
}
