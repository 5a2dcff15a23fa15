//! The storage quota, `max_storage_mb`, which the writer applies to every write.
//!
//! A write that changes anything while the quota is used up is refused and undone. So is a write that would take the
//! database far beyond the quota. Work that must go on in a full database is marked with [`Tx::exempt_from_quota`] or
//! [`exempt`]: deletes, bookkeeping, what an admin needs to stop the growth, and what lets accepted runs end. A run's
//! own journal is written outside any checked write, so it is exempt too.
//!
//! Measuring the size takes a query. So the writer adds up an estimate of what it has written, and measures when that
//! has grown large. Near the limit it also measures before each commit.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use runnel_db::Value;
use runnel_types::{Code, Fault};
use serde_json::json;

use crate::{Error, Result, Tx};

/// The name of the limit in errors, logs and metrics.
const LIMIT: &str = "max_storage_mb";

/// How far beyond the quota a write may end that began below it. This lets ordinary writes fill the quota, so that
/// large and small ones are refused from the same point on.
const MAX_OVERSHOOT_BYTES: u64 = 1 << 20;

/// The size is measured again once about this much has been written.
pub(crate) const MEASURE_EVERY_BYTES: u64 = 256 << 10;

/// Half of a quota of this size is far more than one row and the error of the estimate together.
const LARGE_QUOTA_BYTES: u64 = 256 << 20;

/// With less room than this, the size is also measured before each commit, since the estimate may be too low.
const NEAR_LIMIT_BYTES: u64 = 16 * MEASURE_EVERY_BYTES;

/// The estimated size of a row without its text and blobs.
const ROW_BYTES: u64 = 64;

/// The limit and the size, which the writer shares with the handle of its database.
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
        self.max() != bytes && self.max.swap(bytes, Ordering::Relaxed) != bytes
    }

    pub(crate) fn is_set(&self) -> bool {
        self.max() > 0
    }

    /// Whether the quota was used up at the last measurement.
    pub(crate) fn is_full(&self) -> bool {
        self.is_set() && self.used() >= self.max()
    }

    pub(crate) fn used(&self) -> u64 {
        self.used.load(Ordering::Relaxed)
    }

    fn max(&self) -> u64 {
        self.max.load(Ordering::Relaxed)
    }
}

/// What the writer knows about the quota.
#[derive(Default)]
pub(crate) struct QuotaState {
    pub(crate) shared: Arc<Quota>,
    /// The estimated number of bytes that were written since the last measurement.
    pub(crate) unmeasured_bytes: u64,
    /// It is `None` while the work in progress is exempt, and when there is no quota.
    pub(crate) write: Option<CheckedWrite>,
}

/// A write in progress to which the quota applies.
#[derive(Clone, Copy)]
pub(crate) struct CheckedWrite {
    began_full: bool,
    has_changes: bool,
}

impl QuotaState {
    /// Whether so much of the quota is free that no write of a single row can be refused for it.
    pub(crate) fn is_far_from_limit(&self) -> bool {
        let estimate = self.shared.used().saturating_add(self.unmeasured_bytes);
        !self.shared.is_set()
            || (self.unmeasured_bytes < MEASURE_EVERY_BYTES
                && estimate < self.shared.max() / 2
                && self.shared.max() >= LARGE_QUOTA_BYTES)
    }

    /// Whether something has been written since the last measurement, and the quota may be used up by now.
    pub(crate) fn is_near_limit(&self) -> bool {
        let quota = &self.shared;
        quota.is_set() && self.unmeasured_bytes > 0 && quota.used() + NEAR_LIMIT_BYTES >= quota.max()
    }

    /// Counts a statement that changed `rows` rows, and whose parameters had `bytes` bytes.
    pub(crate) fn count_statement(&mut self, rows: u64, bytes: u64) {
        if rows == 0 {
            return;
        }
        self.unmeasured_bytes = self.unmeasured_bytes.saturating_add(rows * ROW_BYTES + bytes);
        if let Some(write) = &mut self.write {
            write.has_changes = true;
        }
    }
}

/// Returns the size of a text or a blob. Other values count as part of their row.
pub(crate) fn variable_bytes(value: &Value) -> u64 {
    match value {
        Value::Text(text) => text.len() as u64,
        Value::Blob(bytes) => bytes.len() as u64,
        Value::Null | Value::Integer(_) | Value::Real(_) => 0,
    }
}

/// Makes `work` exempt from the quota, in the form that [`Database::write`](crate::Database::write) takes.
pub fn exempt<T>(work: impl FnOnce(&mut Tx) -> Result<T>) -> impl FnOnce(&mut Tx) -> Result<T> {
    move |tx| tx.exempt_from_quota(work)
}

impl Tx {
    /// Runs `work`, whose changes are allowed even when the quota is used up.
    pub fn exempt_from_quota<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let outer = self.quota.write.take();
        let result = work(self);
        self.quota.write = outer;
        result
    }

    /// Fails if the quota is used up. Exempt work calls this before the one part of it that is not exempt, which is to
    /// start a new run.
    pub fn require_room(&mut self) -> Result<()> {
        if self.is_full()? { Err(self.quota_exceeded(true)) } else { Ok(()) }
    }

    /// Runs `work`, and fails if its changes are over the quota. The caller's savepoint must then undo them.
    pub(crate) fn enforce_quota<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if !self.quota.shared.is_set() {
            return work(self);
        }
        let write = CheckedWrite { began_full: self.is_full()?, has_changes: false };
        let outer = self.quota.write.replace(write);
        let result = work(self).and_then(|output| self.check_quota().map(|()| output));
        self.quota.write = outer;
        result
    }

    /// Fails if the changes of the write so far are over the quota. A long write calls this as it goes, so that it
    /// stops before it fills the disk.
    pub(crate) fn check_quota(&mut self) -> Result<()> {
        if self.quota.write.is_some_and(|write| write.has_changes) { self.check_growth(0) } else { Ok(()) }
    }

    /// Fails unless the write may add `bytes` more. It is called before a single statement that can add very much.
    pub(crate) fn check_growth(&mut self, bytes: u64) -> Result<()> {
        let Some(write) = self.quota.write else { return Ok(()) };
        if write.began_full {
            return Err(self.quota_exceeded(true));
        }
        if self.quota.unmeasured_bytes >= MEASURE_EVERY_BYTES {
            self.measure_size()?;
        }
        let quota = &self.quota.shared;
        let fits = quota.used().saturating_add(bytes) <= quota.max().saturating_add(MAX_OVERSHOOT_BYTES);
        if fits || !quota.is_set() { Ok(()) } else { Err(self.quota_exceeded(false)) }
    }

    /// Updates the size that the quota is checked against.
    pub(crate) fn measure_size(&mut self) -> Result<()> {
        let used = self.used_bytes()?;
        self.quota.shared.used.store(used, Ordering::Relaxed);
        self.quota.unmeasured_bytes = 0;
        Ok(())
    }

    /// Whether the size should be measured now, even if that is costly. In a full database, any change may have been a
    /// delete that made room.
    pub(crate) fn is_size_stale(&self) -> bool {
        let tolerance = if self.quota.shared.is_full() { 1 } else { MEASURE_EVERY_BYTES };
        self.quota.shared.is_set() && self.quota.unmeasured_bytes >= tolerance
    }

    fn is_full(&mut self) -> Result<bool> {
        if self.is_size_stale() {
            self.measure_size()?;
        }
        Ok(self.quota.shared.is_full())
    }

    fn quota_exceeded(&self, is_full: bool) -> Error {
        self.reporter.refused(LIMIT);
        let (max, used) = (self.quota.shared.max() >> 20, self.quota.shared.used() >> 20);
        let cause = match is_full {
            true => format!("the tenant stores {used} MiB, and the limit `{LIMIT}` is {max}"),
            false => format!("this write would take the tenant's storage over the limit `{LIMIT}`, which is {max}"),
        };
        let message =
            format!("{cause}; delete data, or with `runnel tenant limits` raise it or lower `max_history_mb`");
        let details = json!({ "limit": LIMIT, "max": max, "retry_after_sec": 60 });
        Fault::new(Code::LIMIT_EXCEEDED, message).with_details(details).into()
    }
}
