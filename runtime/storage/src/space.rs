//! The disk space that a database takes: its size, its free pages and its write-ahead log.

use std::path::Path;

use runnel_db::params;

use crate::{Error, Result, Tx};

/// How many pages one operation returns to the file system. Each may have to be moved first.
const PAGES_PER_STEP: u64 = 512;

/// Free pages are soon used again, so this many are kept, or an eighth of the file if that is more.
const SPARE_PAGES: u64 = 256;

/// Returns the size in bytes of the pages that are in use.
pub fn used_bytes(tx: &mut Tx) -> Result<u64> {
    Ok(tx.used_bytes()?)
}

/// Returns a batch of free pages to the file system, and returns whether calling again may free more. The server
/// of a remote database manages its own space, so there it only finds out how much room earlier deletes have made.
pub fn incremental_vacuum(tx: &mut Tx) -> Result<bool> {
    if tx.is_working_copy() {
        return tx.measure_size().map(|()| false);
    }
    let Pages { all, free } = Pages::count(tx)?;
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

pub(crate) fn file_bytes(path: &Path) -> u64 {
    std::fs::metadata(path).map_or(0, |file| file.len())
}

struct Pages {
    all: u64,
    free: u64,
}

impl Pages {
    fn count(tx: &mut Tx) -> Result<Self> {
        let sql = "SELECT * FROM pragma_page_count, pragma_freelist_count";
        let mut row = tx.query_one(sql, params![])?.ok_or_else(|| Error::Corrupt("the database has no size".into()))?;
        Ok(Self { all: row.next()?, free: row.next()? })
    }
}
