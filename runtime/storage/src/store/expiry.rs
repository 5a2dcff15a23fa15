//! Deletes the rows of expired keys and expired idempotency receipts.

use runnel_db::params;
use runnel_types::Timestamp;

use crate::{Result, Tx};

const SWEEPS: [&str; 2] = [
    "DELETE FROM store_entry WHERE rowid IN (SELECT rowid FROM store_entry WHERE expires_at <= ? LIMIT ?)",
    "DELETE FROM data_receipt WHERE digest IN (SELECT digest FROM data_receipt WHERE expires_at <= ? LIMIT ?)",
];

/// Removes up to `limit` expired rows and returns their number. If that equals `limit`, more may be left.
pub fn sweep(tx: &mut Tx, limit: usize) -> Result<usize> {
    let now = tx.now();
    SWEEPS
        .iter()
        .try_fold(0, |removed, delete| Ok(removed + tx.execute(delete, params![now, limit - removed])? as usize))
}

/// Returns when [`sweep`] next has work. Each write that sets an expiry also sends a [`crate::Notice::Timer`].
pub fn next_expiry(tx: &mut Tx) -> Result<Option<Timestamp>> {
    let select = "SELECT min(at) FROM (
        SELECT min(expires_at) AS at FROM store_entry WHERE expires_at IS NOT NULL
        UNION ALL SELECT min(expires_at) FROM data_receipt)";
    Ok(tx.query_one(select, params![])?.map(|mut row| row.next()).transpose()?.flatten())
}
