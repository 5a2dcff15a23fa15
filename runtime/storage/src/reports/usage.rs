//! Reports a tenant's usage of each resource that has a limit.

use runnel_db::params;

use super::{HOUR_MS, first_id_at};
use crate::executions::STARTED_BY_REQUEST;
use crate::{Result, Tx, space};

/// Each limit that counts what exists at present, with the rows that it counts.
const COUNTED: [(&str, &str); 6] = [
    ("max_concurrent_executions", "execution WHERE status != 'completed' AND status = 'running'"),
    (
        "max_queue_depth",
        "execution WHERE status != 'completed' AND status = 'queued' AND coalesce(queue_state, 'admitted') = 'admitted'",
    ),
    ("max_active_sessions", "session WHERE active = 1"),
    ("max_waiting_sessions", "(SELECT DISTINCT session_id FROM wait WHERE session_id IS NOT NULL)"),
    ("max_deployments", "deployment WHERE archived = 0"),
    ("max_triggers", "flow_trigger WHERE deleted = 0 AND enabled = 1"),
];

/// A tenant's current usage.
#[derive(Debug)]
pub struct Usage {
    /// The name of each limit, with the amount that is used.
    pub used: Vec<(&'static str, u64)>,
    /// The size of the tenant's database, without free pages and the write-ahead log.
    pub database_bytes: u64,
}

/// Counts the tenant's usage from its database.
pub fn usage(tx: &mut Tx) -> Result<Usage> {
    let hourly = format!("execution WHERE id >= ?1 AND {STARTED_BY_REQUEST}");
    let counted: Vec<_> = COUNTED.into_iter().chain([("max_executions_per_hour", hourly.as_str())]).collect();
    let counts: Vec<_> = counted.iter().map(|(_, rows)| format!("(SELECT count(*) FROM {rows})")).collect();
    let (first, database_bytes) = (first_id_at(tx.now() - HOUR_MS), space::used_bytes(tx)?);
    let mut used = vec![("max_storage_mb", database_bytes >> 20)];
    if let Some(mut row) = tx.query_one(&format!("SELECT {}", counts.join(", ")), params![first])? {
        for (limit, _) in counted {
            used.push((limit, row.next()?));
        }
    }
    Ok(Usage { used, database_bytes })
}
