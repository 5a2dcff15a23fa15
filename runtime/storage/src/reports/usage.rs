//! How much a tenant has of what its limits count.

use runnel_control::db::params;

use super::{HOUR_MS, first_id_at};
use crate::{Result, Tx};

/// Each limit that counts something, with the rows that it counts. `?1` is the first id of the last hour.
const COUNTED: [(&str, &str); 7] = [
    ("max_concurrent_executions", "execution WHERE status != 'completed' AND status = 'running'"),
    ("max_queue_depth", "execution WHERE status != 'completed' AND status = 'queued'"),
    ("max_executions_per_hour", "execution WHERE id >= ?1"),
    ("max_active_sessions", "session WHERE active = 1"),
    ("max_waiting_sessions", "(SELECT DISTINCT root_id FROM wait WHERE kind IN ('message', 'token', 'approval'))"),
    ("max_deployments", "deployment WHERE archived = 0"),
    ("max_triggers", "flow_trigger WHERE deleted = 0"),
];

/// What a tenant uses now.
#[derive(Debug)]
pub struct Usage {
    /// By the name of the limit.
    pub used: Vec<(&'static str, u64)>,
    /// The size of its database, without the write-ahead log.
    pub database_bytes: u64,
}

/// Counts what is stored.
pub fn usage(tx: &mut Tx) -> Result<Usage> {
    let counts = COUNTED.map(|(_, rows)| format!("(SELECT count(*) FROM {rows})")).join(", ");
    let sql = format!("SELECT {counts}, page_count * page_size FROM pragma_page_count, pragma_page_size");
    let first = first_id_at(tx.now() - HOUR_MS);
    let mut usage = Usage { used: Vec::new(), database_bytes: 0 };
    if let Some(mut row) = tx.query_one(&sql, params![first])? {
        for (limit, _) in COUNTED {
            usage.used.push((limit, row.next()?));
        }
        usage.database_bytes = row.next()?;
    }
    Ok(usage)
}
