//! Bounds the live sub-flows of each root run and of the tenant.
//!
//! A sub-flow that is over the limit is *held*: what it starts with is stored in its parent's wait, and it has no run,
//! no place in the queue and no memory. When a sub-flow ends, held ones of the same root are started, deepest first.
//!
//! A root may always have one live sub-flow at each depth. A run waits only for sub-flows that are deeper than itself,
//! so the deepest live one can always go on, and the limit causes no deadlock. Beyond the first, a depth may grow only
//! while it leaves as much of the limit free as it holds, so that parents leave room for their children to run side by
//! side. The counts are read from the `wait` table, so they hold across restarts.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use runnel_db::params;
use runnel_types::{Cause, LimitWait, Step};
use ulid::Ulid;

use super::{Child, settle};
use crate::encoding::{pack, unpack};
use crate::journal::Start;
use crate::{Result, Tx, executions};

/// The name of the limit in logs and metrics.
const LIMIT: &str = "max_subflows";

/// The limit of a tenant is this many times the limit of one root.
const TENANT_FACTOR: u64 = 16;

const LIVE: &str = "wait INDEXED BY wait_live_subflow WHERE kind = 'flow' AND held IS NULL";
const HELD: &str = "wait INDEXED BY wait_held_subflow WHERE held IS NOT NULL";

/// What the writer keeps in memory about held sub-flows.
#[derive(Default)]
pub(crate) struct SubflowState {
    /// The roots that have lost a sub-flow in the open transaction.
    with_room: BTreeSet<Ulid>,
    /// The reported wait of each root that has held sub-flows.
    waits: HashMap<Ulid, LimitWait>,
}

/// What becomes of a new sub-flow.
pub(super) enum Admitted {
    /// The sub-flow starts at once.
    Now(Box<Start>),
    /// The sub-flow is held, with this packed [`Start`].
    Held(Vec<u8>),
}

/// The number of live sub-flows of one root, by the depth of their parents.
struct LiveCounts(BTreeMap<i64, u64>);

impl LiveCounts {
    fn of(tx: &mut Tx, root: Ulid) -> Result<Self> {
        let rows =
            tx.query(&format!("SELECT depth, count(*) FROM {LIVE} AND root_id = ? GROUP BY 1"), params![root])?;
        rows.into_iter().map(|mut row| Ok((row.next()?, row.next()?))).collect::<Result<_>>().map(Self)
    }

    /// Whether a parent at `depth` may start another sub-flow.
    fn has_room(&self, tx: &mut Tx, depth: i64) -> Result<bool> {
        let Some(at_depth) = self.0.get(&depth) else { return Ok(true) };
        let max = tx.limits().max_subflows;
        if self.0.values().sum::<u64>() + at_depth >= max {
            return Ok(false);
        }
        let last_allowed = i64::try_from(max.saturating_mul(TENANT_FACTOR) - 1).unwrap_or(i64::MAX);
        Ok(tx.query_one(&format!("SELECT 1 FROM {LIVE} LIMIT 1 OFFSET ?"), params![last_allowed])?.is_none())
    }
}

/// Decides whether a sub-flow starts now. It is called before the parent's wait `id` is stored.
pub(super) fn admit(tx: &mut Tx, child: Child, id: Ulid, parent: &Start, step: &Step) -> Result<Admitted> {
    let key_seed = parent.subflow_key_seed(step, &child.flow);
    let start = Start { parent_step: Some(step.clone().into()), key_seed, ..child.start(tx, id, parent)? };
    let root = parent.root();
    tx.require_room()?;
    if LiveCounts::of(tx, root)?.has_room(tx, parent.depth())? {
        return Ok(Admitted::Now(Box::new(start)));
    }
    report_wait(tx, root);
    pack(&start).map(Admitted::Held)
}

/// Records that a wait for a sub-flow of `root` has been deleted.
pub(super) fn on_removed(tx: &mut Tx, root: Ulid) {
    tx.subflows.with_room.insert(root);
}

/// Starts the held sub-flows for which the transaction has made room.
///
/// The writer calls this just before the commit. Starting them as soon as there is room would make a cancellation
/// start the very sub-flows that it is about to delete.
pub(crate) fn start_held(tx: &mut Tx) -> Result<()> {
    while let Some(root) = tx.subflows.with_room.pop_first() {
        let (mut above, mut any_left) = (i64::MAX, false);
        let deepest = format!("SELECT depth FROM {HELD} AND root_id = ? AND depth < ? ORDER BY depth DESC LIMIT 1");
        while let Some(mut row) = tx.query_one(&deepest, params![root, above])? {
            above = row.next()?;
            any_left |= fill_depth(tx, root, above)?;
        }
        if any_left { report_wait(tx, root) } else { drop(tx.subflows.waits.remove(&root)) }
    }
    Ok(())
}

/// Starts the oldest held sub-flows at one depth while there is room, and returns whether any are still held.
fn fill_depth(tx: &mut Tx, root: Ulid, depth: i64) -> Result<bool> {
    let mut live = LiveCounts::of(tx, root)?;
    let oldest = format!("SELECT id FROM {HELD} AND root_id = ? AND depth = ? ORDER BY id LIMIT 1");
    while let Some(mut row) = tx.query_one(&oldest, params![root, depth])? {
        if !live.has_room(tx, depth)? {
            return Ok(true);
        }
        let id: Ulid = row.next()?;
        match tx.atomically(|tx| start(tx, id)) {
            Ok(()) => *live.0.entry(depth).or_default() += 1,
            Err(error) if error.is_transient() => return Err(error),
            // One sub-flow that cannot be read must not fail every commit.
            Err(error) => settle(tx, id, &Cause::Flow(Err(error.into())))?,
        }
    }
    Ok(false)
}

fn start(tx: &mut Tx, id: Ulid) -> Result<()> {
    let Some(mut row) = tx.query_one("SELECT held FROM wait WHERE id = ?", params![id])? else { return Ok(()) };
    tx.execute("UPDATE wait SET held = NULL WHERE id = ?", params![id])?;
    executions::create(tx, unpack(&row.next::<Vec<u8>>()?)?, Vec::new())
}

fn report_wait(tx: &mut Tx, root: Ulid) {
    tx.subflows.waits.entry(root).or_insert_with(|| tx.reporter.begin_wait(LIMIT));
}
