//! The arithmetic of counters.

use std::fmt;

use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};

/// From 2^53 upwards, a float cannot distinguish consecutive integers.
const FLOAT_EXACT_BELOW: f64 = (1u64 << 53) as f64;

/// The value of a counter. Integers are kept exactly.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Number {
    /// A whole number.
    Int(i64),
    /// A number with a fraction, or one that does not fit an `i64`.
    Float(f64),
}

impl Number {
    /// Adds the numbers as they are written in decimal, so that 0.1 and 0.2 make 0.3.
    ///
    /// Returns `None` if the whole part of the sum cannot be kept exactly.
    pub(super) fn checked_add(self, other: Self) -> Option<Self> {
        if let (Self::Int(left), Self::Int(right)) = (self, other) {
            return left.checked_add(right).map(Self::Int);
        }
        let sum = match self.decimal().zip(other.decimal()).and_then(|(left, right)| left.checked_add(right)) {
            Some(sum) if sum.is_integer() => return sum.try_into().ok().map(Self::Int),
            Some(sum) => sum.to_string().parse().ok()?,
            // A number has more than 28 decimal places or is too large for `Decimal`, so floats are added instead.
            None => self.float() + other.float(),
        };
        let whole = sum.fract() == 0.0;
        (sum.abs() < FLOAT_EXACT_BELOW).then_some(if whole { Self::Int(sum as i64) } else { Self::Float(sum) })
    }

    fn decimal(self) -> Option<Decimal> {
        match self {
            Self::Int(number) => Some(number.into()),
            // A float prints as the shortest text that reads back the same, which is what its author wrote.
            Self::Float(number) => Decimal::from_str_exact(&number.to_string()).ok(),
        }
    }

    fn float(self) -> f64 {
        match self {
            Self::Int(number) => number as f64,
            Self::Float(number) => number,
        }
    }
}

impl From<&serde_json::Number> for Number {
    fn from(number: &serde_json::Number) -> Self {
        number.as_i64().map_or_else(|| Self::Float(number.as_f64().unwrap_or(f64::NAN)), Self::Int)
    }
}

impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Int(number) => write!(f, "{number}"),
            Self::Float(number) => write!(f, "{number:?}"),
        }
    }
}
