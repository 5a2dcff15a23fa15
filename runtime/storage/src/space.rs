//! The room that a database takes: its quota, free pages, and the write-ahead log.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use runnel_db::params;
use runnel_types::{Code, Fault};
use serde_json::json;

use crate::{Error, Operation, Result, Tx};

/// Pages given back by one operation. Each may have to be moved first.
const PAGES_A_STEP: u64 = 512;

/// Free pages are used again soon, so some are worth keeping: this many, or an eighth of the file.
const SPARE_PAGES: u64 = 256;

/// What the writer shares with those who set the quota and admit runs. Both figures are bytes.
#[derive(Default)]
pub(crate) struct Quota {
    /// 0 means none.
    max: AtomicU64,
    /// As of the last commit. Measured only while there is a quota.
    used: AtomicU64,
}

impl Quota {
    /// Sets the quota, and tells whether that changed it.
    pub(crate) fn set(&self, bytes: u64) -> bool {
        self.max.load(Ordering::Relaxed) != bytes && self.max.swap(bytes, Ordering::Relaxed) != bytes
    }

    pub(crate) fn is_set(&self) -> bool {
        self.max.load(Ordering::Relaxed) > 0
    }

    /// Refuses a change while the quota is used up, unless it makes room.
    pub(crate) fn allow<O: Operation>(&self) -> Result<(), Fault> {
        if !O::WRITES || O::NAME.ends_with("delete") || O::NAME.ends_with("drop") { Ok(()) } else { self.check() }
    }

    /// Refuses while the quota is used up.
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

/// The bytes of the pages that hold something.
pub fn used_bytes(tx: &mut Tx) -> Result<u64> {
    let Pages { all, free, bytes_each } = Pages::count(tx)?;
    Ok((all - free) * bytes_each)
}

pub(crate) fn measure(tx: &mut Tx) -> Result<()> {
    let used = used_bytes(tx)?;
    tx.quota.used.store(used, Ordering::Relaxed);
    Ok(())
}

/// Gives a batch of free pages back to the disk, and tells whether there are more. A server does this by itself.
pub fn give_back(tx: &mut Tx) -> Result<bool> {
    if tx.is_remote() {
        return Ok(false);
    }
    let Pages { all, free, .. } = Pages::count(tx)?;
    let surplus = free.saturating_sub(SPARE_PAGES.max(all / 8));
    if surplus == 0 {
        return Ok(false);
    }
    tx.query(&format!("PRAGMA incremental_vacuum({PAGES_A_STEP})"), params![])?;
    // A file that was not made for it frees nothing.
    Ok(Pages::count(tx)?.free < free)
}

/// Writes enough to find out whether there is room again. Only its commit tells.
pub fn probe(tx: &mut Tx) -> Result<()> {
    tx.execute("INSERT OR REPLACE INTO setting VALUES ('probe', randomblob(262144))", params![])?;
    Ok(())
}

/// Takes away what [`probe`] wrote.
pub fn end_probe(tx: &mut Tx) -> Result<()> {
    tx.execute("DELETE FROM setting WHERE name = 'probe'", params![])?;
    Ok(())
}

/// The smallest write there is.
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
    bytes_each: u64,
}

impl Pages {
    fn count(tx: &mut Tx) -> Result<Self> {
        let sql = "SELECT * FROM pragma_page_count, pragma_freelist_count, pragma_page_size";
        let mut row = tx.query_one(sql, params![])?.ok_or_else(|| Error::Corrupt("the database has no size".into()))?;
        Ok(Self { all: row.next()?, free: row.next()?, bytes_each: row.next()? })
    }
}
