//! Reports how busy each of a flow's triggers is.

use std::collections::BTreeMap;

use runnel_db::params;
use ulid::Ulid;

use super::{HOUR_MS, first_id_at};
use crate::executions::{self, Summary};
use crate::{Result, Tx};

/// The most rows that are read, since no index covers a run's trigger. The counts for a busier hour are extrapolated
/// from this sample.
const SAMPLE: u32 = 10_000;

/// The recent activity of one trigger.
#[derive(Debug, Default)]
pub struct TriggerActivity {
    /// The number of events in the last hour that started a run or answered a session's waiting run.
    pub events: u64,
    /// Whether `events` was extrapolated from a sample.
    pub estimated: bool,
    /// The trigger's latest failed run, if it is among the tenant's last 10,000 failures.
    pub last_failure: Option<Summary>,
}

/// Returns the activity of a flow's triggers, keyed by their ids. Triggers without activity are left out.
pub fn trigger_activity(tx: &mut Tx, flow: &str) -> Result<BTreeMap<Ulid, TriggerActivity>> {
    let first = first_id_at(tx.now() - HOUR_MS);
    let mut triggers = BTreeMap::<Ulid, TriggerActivity>::new();
    let runs = (
        "SELECT (SELECT count(*) FROM execution WHERE flow = ?1 AND id >= ?2), trigger_id, count(*)
         FROM (SELECT trigger_id FROM execution WHERE flow = ?1 AND id >= ?2 ORDER BY id DESC LIMIT ?3) GROUP BY 2",
        params![flow, first, SAMPLE],
    );
    let answers = (
        "SELECT (SELECT count(*) FROM request WHERE id >= ?2), trigger_id, count(*)
         FROM (SELECT id, trigger_id, execution_id FROM request WHERE id >= ?2 ORDER BY id DESC LIMIT ?3)
         WHERE execution_id IS NOT id AND trigger_id IN (SELECT id FROM flow_trigger WHERE flow = ?1) GROUP BY 2",
        params![flow, first, SAMPLE],
    );
    for (sql, values) in [runs, answers] {
        for mut row in tx.query(sql, values)? {
            let (total, trigger, sampled): (u64, Option<Ulid>, u64) = (row.next()?, row.next()?, row.next()?);
            let Some(activity) = trigger.map(|id| triggers.entry(id).or_default()) else { continue };
            activity.events += sampled * total / total.clamp(1, SAMPLE.into());
            activity.estimated |= total > SAMPLE.into();
        }
    }

    let failures = "SELECT trigger_id, max(id) FROM (
                        SELECT id, flow, trigger_id FROM execution
                        WHERE status != 'completed' AND status = 'failed' ORDER BY id DESC LIMIT ?
                    ) WHERE flow = ? AND trigger_id IS NOT NULL GROUP BY 1";
    for mut row in tx.query(failures, params![SAMPLE, flow])? {
        let (trigger, run) = (row.next()?, row.next()?);
        triggers.entry(trigger).or_default().last_failure = Some(executions::summary(tx, run)?);
    }
    Ok(triggers)
}
