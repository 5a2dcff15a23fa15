//! How busy a flow's triggers are.

use std::collections::BTreeMap;

use runnel_db::params;
use ulid::Ulid;

use super::{HOUR_MS, first_id_at};
use crate::executions::{self, Summary};
use crate::{Result, Tx};

/// No index names a run's trigger, so this many rows are read, and a busier hour is shared out in their proportions.
const SAMPLE: u32 = 10_000;

/// What one trigger has done lately.
#[derive(Debug, Default)]
pub struct TriggerActivity {
    /// The events of the last hour: those that started a run, and those that a session's waiting run took.
    pub events: u64,
    /// Whether that was worked out from a sample.
    pub estimated: bool,
    /// Its latest failed run, if that is among the tenant's last 10,000 failures.
    pub last_failure: Option<Summary>,
}

/// By trigger. Those with nothing to tell are left out.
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
