//! Limits messages to the rates that a service accepts. Only keys and groups that have sent recently use memory.

use std::collections::HashMap;
use std::time::Duration;

use runnel_types::Timestamp;

/// The rates at which messages may be sent.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RateLimits {
    /// The rate for the messages with one order key.
    pub(crate) key: Option<Rate>,
    /// The rate for all messages of one group.
    pub(crate) group: Option<Rate>,
}

/// A rate that allows `burst` messages at once, and after that one message in each interval of `every`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rate {
    pub(crate) every: Duration,
    pub(crate) burst: u32,
}

/// A rate limiter for many names, which uses the generic cell rate algorithm (GCRA).
#[derive(Default)]
pub(super) struct RateLimiter {
    /// For each name, the time at which its whole burst is available again.
    refilled_at: HashMap<String, Timestamp>,
    /// The number of names at which those with a full burst are next removed.
    prune_at: usize,
}

pub(super) fn millis(duration: Duration) -> Timestamp {
    duration.as_micros().div_ceil(1000).try_into().unwrap_or(Timestamp::MAX)
}

impl RateLimiter {
    /// The earliest time at which `name` may send.
    pub(super) fn next_allowed(&self, name: &str, rate: Rate, now: Timestamp) -> Timestamp {
        let tolerance = millis(rate.every.saturating_mul(rate.burst.saturating_sub(1)));
        self.refilled_at.get(name).map_or(now, |refilled_at| now.max(refilled_at.saturating_sub(tolerance)))
    }

    /// Reserves the next free time at which `name` may send, and gives that time.
    pub(super) fn reserve(&mut self, name: &str, rate: Rate, now: Timestamp) -> Timestamp {
        let allowed_at = self.next_allowed(name, rate, now);
        if self.refilled_at.len() >= self.prune_at {
            self.refilled_at.retain(|_, refilled_at| *refilled_at > now);
            self.prune_at = self.refilled_at.len() * 2 + 64;
        }
        let refilled_at = self.refilled_at.entry(name.to_owned()).or_insert(now);
        *refilled_at = now.max(*refilled_at).saturating_add(millis(rate.every));
        allowed_at
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RATE: Rate = Rate { every: Duration::from_millis(100), burst: 3 };

    #[test]
    fn a_burst_goes_at_once_and_the_rest_at_the_rate() {
        let mut limiter = RateLimiter::default();
        assert_eq!([0; 5].map(|now| limiter.reserve("a", RATE, now)), [0, 0, 0, 100, 200]);
        assert_eq!(limiter.reserve("b", RATE, 0), 0);
        assert_eq!([9000; 4].map(|now| limiter.reserve("a", RATE, now)), [9000, 9000, 9000, 9100]);
    }

    #[test]
    fn names_that_have_gone_quiet_are_forgotten() {
        let mut limiter = RateLimiter::default();
        for second in 0..10_000 {
            limiter.reserve(&second.to_string(), RATE, second * 1000);
        }
        assert!(limiter.refilled_at.len() < 100);
    }
}
