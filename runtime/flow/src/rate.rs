//! A rate, which limits the requests to a tag or the attempts at a node.

use std::fmt;
use std::str::FromStr;

use runnel_types::{Code, Fault, format_duration, parse_duration};
use serde::{Deserialize, Serialize};

use crate::document::{Item, Report};

/// A limit of `count` requests in each period, written as `100/1m`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RateLimit {
    /// The number of requests allowed in a period. It is at least 1.
    pub count: u32,
    /// The length of the period. It is at least 1.
    pub period_ms: u64,
}

impl FromStr for RateLimit {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self, Fault> {
        let read = |(count, period): (&str, &str)| {
            let period = parse_duration(period).or_else(|_| parse_duration(&format!("1{period}"))).ok()?;
            Some(Self { count: count.trim().parse().ok()?, period_ms: period.as_millis() as u64 })
        };
        let limit = text.split_once('/').and_then(read).filter(|limit| limit.count > 0 && limit.period_ms > 0);
        limit.ok_or_else(|| {
            Fault::new(
                Code::VALIDATION_ERROR,
                format!("`{text:.40}` is no rate limit; write it like 100/1m, or 0 for none"),
            )
        })
    }
}

impl fmt::Display for RateLimit {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}/{}", self.count, format_duration(self.period_ms))
    }
}

/// Reads a node's `rate`.
pub(crate) fn read(item: &Item, report: &mut Report) -> Option<RateLimit> {
    let rate = item.as_str().and_then(|text| text.parse().ok());
    if rate.is_none() {
        let help = "write it like `5/s`, `100/m` or `1/30s`; it is fixed at deploy, so it cannot hold an expression";
        let message = "`rate` must be a whole number of attempts and a period";
        report.error_with_help(Code::INVALID_VALUE, item.span, message, Some(help.to_owned()));
    }
    rate
}
