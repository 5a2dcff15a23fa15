//! The budget that bounds the time and memory of an evaluation.
//!
//! An operation whose result can be larger than its inputs is charged to the budget before the result is built.

use std::borrow::Cow;
use std::io;

use serde_json::Value;

/// The budget, in bytes built or read. It is enough to transform the largest request body a few times, and spending all
/// of it takes some tens of milliseconds.
pub(super) const BUDGET: usize = 64 << 20;

/// The approximate memory that a value takes, apart from its text.
const VALUE_COST: usize = 64;

/// The cost of reading a value, which allocates nothing but takes time.
const VISIT_COST: usize = 8;

/// Why an evaluation stopped.
#[derive(Debug)]
pub(super) enum EvalError {
    Invalid(String),
    Exhausted,
}

pub(super) type Result<T> = std::result::Result<T, EvalError>;

pub(super) fn invalid<T>(message: impl Into<String>) -> Result<T> {
    Err(EvalError::Invalid(message.into()))
}

/// Counts the work of one evaluator. Each method that charges fails once the total is over the limit.
pub(super) struct Meter {
    spent: usize,
    /// It is [`BUDGET`], unless the caller has set a lower allowance.
    limit: usize,
}

impl Default for Meter {
    fn default() -> Self {
        Self { spent: 0, limit: BUDGET }
    }
}

impl Meter {
    pub fn set_allowance(&mut self, allowance: usize) {
        self.limit = allowance.min(BUDGET);
    }

    /// Whether the work was stopped by the allowance, although the whole budget might have been enough.
    pub fn is_interrupted(&self) -> bool {
        self.spent > self.limit && self.spent <= BUDGET
    }

    pub fn spent(&self) -> usize {
        self.spent.min(BUDGET)
    }

    pub fn charge_bytes(&mut self, count: usize) -> Result<()> {
        self.spent = self.spent.saturating_add(count);
        if self.spent > self.limit { Err(EvalError::Exhausted) } else { Ok(()) }
    }

    pub fn charge_values(&mut self, count: usize) -> Result<()> {
        self.charge_bytes(count.saturating_mul(VALUE_COST))
    }

    pub fn charge_visits(&mut self, count: usize) -> Result<()> {
        self.charge_bytes(count.saturating_mul(VISIT_COST))
    }

    pub fn copy(&mut self, value: &Value) -> Result<Value> {
        self.charge_copy(value)?;
        Ok(value.clone())
    }

    /// Returns an owned value, and charges for the copy if it was borrowed.
    pub fn make_owned(&mut self, value: Cow<'_, Value>) -> Result<Value> {
        match value {
            Cow::Borrowed(value) => self.copy(value),
            Cow::Owned(value) => Ok(value),
        }
    }

    /// Builds a list from copies of `items`, and charges for them.
    pub fn list<'a>(&mut self, items: impl IntoIterator<Item = &'a Value>) -> Result<Value> {
        self.charge_values(1)?;
        items.into_iter().map(|item| self.copy(item)).collect()
    }

    /// Builds a string value, and charges for it.
    pub fn text(&mut self, text: &str) -> Result<Value> {
        self.charge_bytes(VALUE_COST + text.len())?;
        Ok(text.into())
    }

    pub fn push(&mut self, out: &mut String, text: &str) -> Result<()> {
        self.charge_bytes(text.len())?;
        out.push_str(text);
        Ok(())
    }

    /// Lets a serialiser append to `out` for as long as the budget lasts.
    pub fn write(
        &mut self,
        out: &mut Vec<u8>,
        serialise: impl FnOnce(MeteredWriter<'_>) -> serde_json::Result<()>,
    ) -> Result<()> {
        serialise(MeteredWriter { meter: self, out }).map_err(|_| EvalError::Exhausted)
    }

    fn charge_copy(&mut self, value: &Value) -> Result<()> {
        self.charge_values(1)?;
        match value {
            Value::String(text) => self.charge_bytes(text.len()),
            Value::Array(items) => items.iter().try_for_each(|item| self.charge_copy(item)),
            Value::Object(entries) => entries.iter().try_for_each(|(key, item)| {
                self.charge_bytes(key.len())?;
                self.charge_copy(item)
            }),
            _ => Ok(()),
        }
    }
}

/// A writer that charges for every byte before it appends it.
pub(super) struct MeteredWriter<'a> {
    meter: &'a mut Meter,
    out: &'a mut Vec<u8>,
}

impl io::Write for MeteredWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.meter.charge_bytes(bytes.len()).map_err(|_| io::ErrorKind::QuotaExceeded)?;
        self.out.extend_from_slice(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
