//! The one budget that bounds an evaluation's time and memory.
//!
//! Whatever can be larger than its inputs is paid for before it is built.

use std::borrow::Cow;
use std::io;

use serde_json::Value;

/// Bytes built or read. Enough to rework the largest request body a few times; spent in some tens of milliseconds.
pub(super) const BUDGET: usize = 64 << 20;

/// About what a value takes in memory besides its text.
const VALUE_COST: usize = 64;

/// Looking at a value builds nothing, but takes time.
const VISIT_COST: usize = 8;

/// Why an evaluation stopped.
#[derive(Debug)]
pub(super) enum Problem {
    Invalid(String),
    Exhausted,
}

pub(super) type Result<T> = std::result::Result<T, Problem>;

pub(super) fn invalid<T>(message: impl Into<String>) -> Result<T> {
    Err(Problem::Invalid(message.into()))
}

#[derive(Default)]
pub(super) struct Meter {
    spent: usize,
}

impl Meter {
    pub fn spent(&self) -> usize {
        self.spent.min(BUDGET)
    }

    pub fn bytes(&mut self, count: usize) -> Result<()> {
        self.spent = self.spent.saturating_add(count);
        if self.spent > BUDGET { Err(Problem::Exhausted) } else { Ok(()) }
    }

    pub fn values(&mut self, count: usize) -> Result<()> {
        self.bytes(count.saturating_mul(VALUE_COST))
    }

    pub fn visits(&mut self, count: usize) -> Result<()> {
        self.bytes(count.saturating_mul(VISIT_COST))
    }

    pub fn copy(&mut self, value: &Value) -> Result<Value> {
        self.weigh(value)?;
        Ok(value.clone())
    }

    pub fn own(&mut self, value: Cow<'_, Value>) -> Result<Value> {
        match value {
            Cow::Borrowed(value) => self.copy(value),
            Cow::Owned(value) => Ok(value),
        }
    }

    pub fn list<'a>(&mut self, items: impl IntoIterator<Item = &'a Value>) -> Result<Value> {
        self.values(1)?;
        items.into_iter().map(|item| self.copy(item)).collect()
    }

    pub fn text(&mut self, text: &str) -> Result<Value> {
        self.bytes(VALUE_COST + text.len())?;
        Ok(text.into())
    }

    pub fn push(&mut self, out: &mut String, text: &str) -> Result<()> {
        self.bytes(text.len())?;
        out.push_str(text);
        Ok(())
    }

    /// Lets a serialiser append to `out` for as long as the budget lasts.
    pub fn write(
        &mut self,
        out: &mut Vec<u8>,
        serialise: impl FnOnce(Metered<'_>) -> serde_json::Result<()>,
    ) -> Result<()> {
        serialise(Metered { meter: self, out }).map_err(|_| Problem::Exhausted)
    }

    fn weigh(&mut self, value: &Value) -> Result<()> {
        self.values(1)?;
        match value {
            Value::String(text) => self.bytes(text.len()),
            Value::Array(items) => items.iter().try_for_each(|item| self.weigh(item)),
            Value::Object(entries) => entries.iter().try_for_each(|(key, item)| {
                self.bytes(key.len())?;
                self.weigh(item)
            }),
            _ => Ok(()),
        }
    }
}

pub(super) struct Metered<'a> {
    meter: &'a mut Meter,
    out: &'a mut Vec<u8>,
}

impl io::Write for Metered<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.meter.bytes(bytes.len()).map_err(|_| io::ErrorKind::QuotaExceeded)?;
        self.out.extend_from_slice(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
