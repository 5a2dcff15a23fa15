//! Finds out whether a sub-flow that has joined a queue could ever be admitted.
//!
//! A run keeps its place while it waits for its sub-flows. So a queue is *stuck* if each of its admitted runs has a
//! sub-flow that waits in a stuck queue. Only a sub-flow that begins to wait can close such a circle, because a run
//! that has just been admitted has no sub-flows.

use runnel_db::params;
use runnel_types::{Code, Fault};
use ulid::Ulid;

use super::QueueId;
use crate::{Result, Tx};

/// The most admitted runs that one search looks at. It allows for two full queues of the largest limit.
const MAX_RUNS: usize = 2048;
/// The longest circle of queues that is found.
const MAX_CIRCLE: usize = 64;

pub(super) fn is_stuck(tx: &mut Tx, queue: QueueId) -> Result<bool> {
    Search { path: Vec::new(), runs_left: MAX_RUNS }.is_stuck(tx, queue)
}

pub(super) fn error(flow: &str) -> Fault {
    let message = format!(
        "this call of flow `{flow}` would wait for ever, because the runs that have its `concurrency` key are waiting \
         for a key that its caller has; call the flows in the same order everywhere, or retry the calling run"
    );
    Fault::new(Code::DEADLOCK, message)
}

struct Search {
    /// The queues through which the search has come.
    path: Vec<QueueId>,
    runs_left: usize,
}

impl Search {
    fn is_stuck(&mut self, tx: &mut Tx, queue: QueueId) -> Result<bool> {
        if self.path.contains(&queue) {
            return Ok(true);
        }
        if self.path.len() == MAX_CIRCLE {
            return Ok(false);
        }
        let sql = "SELECT seq, execution_id, coalesce(root_id, execution_id) FROM run_queue
                   WHERE queue = ? AND is_admitted = 1 AND seq > ? ORDER BY seq LIMIT 1";
        self.path.push(queue.clone());
        // The runs are read one at a time, since the first one usually ends the search.
        let (mut after, mut is_stuck) = (0_i64, true);
        while is_stuck && let Some(mut row) = tx.query_one(sql, params![queue.as_slice(), after])? {
            after = row.next()?;
            is_stuck = self.waits_for_stuck_queue(tx, row.next()?, row.next()?)?;
        }
        self.path.pop();
        Ok(is_stuck)
    }

    fn waits_for_stuck_queue(&mut self, tx: &mut Tx, run: Ulid, root: Ulid) -> Result<bool> {
        let Some(left) = self.runs_left.checked_sub(1) else { return Ok(false) };
        self.runs_left = left;
        let sql = "SELECT DISTINCT queue FROM run_queue INDEXED BY run_queue_by_root
                   WHERE root_id = ? AND is_admitted = 0 AND instr(ancestors, ?) > 0";
        for mut row in tx.query(sql, params![root, run])? {
            if self.is_stuck(tx, row.next()?)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
