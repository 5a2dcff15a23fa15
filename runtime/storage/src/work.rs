//! The work limit of a write, which bounds how long a table's formulas, patterns and reactions can hold the writer.
//!
//! Work is counted in the unit of expressions, which is a byte built or read and takes a nanosecond or less. It is
//! counted instead of timed, so that a write does not fail because the machine is busy.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use runnel_types::{Code, Fault};
use serde_json::{Value, json};

use crate::{Error, Result, Tx};

/// The name of the limit in errors, logs and metrics.
const LIMIT: &str = "write_work";

/// The most work that one operation of the writer may do.
const MAX_WORK: usize = 1 << 30;

/// Once the database is closing, an operation is stopped after this much work.
const MAX_WORK_WHILE_CLOSING: usize = 16 << 20;

/// The cost of starting an evaluation.
pub(crate) const EVALUATION_COST: usize = 128;

/// The cost of storing a run or a request that a change causes, apart from its content.
pub(crate) const REACTION_COST: usize = 4 << 10;

/// The approximate memory that a value takes, apart from its text.
const VALUE_COST: usize = 64;

/// What each row of an import or a backfill adds to the limit, and what each byte of that row adds. It is a few times
/// the work of storing the row, so cheap formulas pass in a file of any length.
const ALLOWANCE_PER_ROW: usize = 16 << 10;
const ALLOWANCE_PER_BYTE: usize = 32;

/// Counts the work of the writer's current operation.
///
/// Whatever evaluates something for a row calls [`charge`](Self::charge), and gives up if that returns false. Its
/// result then means nothing, so the write calls [`Tx::check_limits`] before it acts on such a result.
#[derive(Default)]
pub(crate) struct WorkMeter {
    charged: Cell<usize>,
    /// The sum of the allowances that rows have added to the limit.
    allowed: usize,
    /// The number of rows that have added an allowance.
    rows: usize,
    pub(crate) is_closing: Arc<AtomicBool>,
}

impl WorkMeter {
    pub(crate) fn reset(&mut self) {
        (self.charged, self.allowed, self.rows) = Default::default();
    }

    /// Counts `work`, and returns whether the operation may go on.
    pub(crate) fn charge(&self, work: usize) -> bool {
        self.charged.set(self.charged.get().saturating_add(work));
        !self.is_over_limit() && !self.is_interrupted()
    }

    /// Raises the limit for one row of a write that cannot be made in parts. An allowance that is not needed is not
    /// saved up, so a long run of cheap rows does not pay for costly ones after it.
    pub(crate) fn allow_row(&mut self, bytes: usize) {
        self.allowed = self.charged.get().min(self.allowed + ALLOWANCE_PER_ROW + bytes * ALLOWANCE_PER_BYTE);
        self.rows += 1;
    }

    fn is_over_limit(&self) -> bool {
        self.charged.get() - self.allowed > MAX_WORK
    }

    fn is_interrupted(&self) -> bool {
        let work = self.charged.get().saturating_add(self.rows * ALLOWANCE_PER_ROW);
        work > MAX_WORK_WHILE_CLOSING && self.is_closing.load(Ordering::Relaxed)
    }
}

/// Returns the work of copying a value.
pub(crate) fn copy_cost(value: &Value) -> usize {
    VALUE_COST
        + match value {
            Value::String(text) => text.len(),
            Value::Array(items) => items.iter().map(copy_cost).sum(),
            Value::Object(entries) => entries.iter().map(|(key, item)| key.len() + copy_cost(item)).sum(),
            Value::Null | Value::Bool(_) | Value::Number(_) => 0,
        }
}

/// Returns the error of a write that is over the work limit.
pub(crate) fn exceeded() -> Fault {
    let message = format!(
        "the computed columns, rules, patterns, transitions and triggers of this write take more than {} MiB of \
         work; write the rows in smaller parts, or simplify those expressions",
        MAX_WORK >> 20
    );
    Fault::new(Code::CHANGE_TOO_LARGE, message).with_details(json!({ "limit": LIMIT }))
}

impl Tx {
    /// Fails if the write is over its work limit or the storage quota, or is holding up the closing of the database. A
    /// write of many rows calls this as it goes.
    pub(crate) fn check_limits(&mut self) -> Result<()> {
        if self.work.is_over_limit() {
            self.reporter.refused(LIMIT);
            return Err(exceeded().into());
        }
        // This is not a refusal, so a node's journal does not record it, and the node tries again after the restart.
        if self.work.is_interrupted() { Err(Error::Closed) } else { self.check_quota() }
    }
}
