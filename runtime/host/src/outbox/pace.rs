//! Keeps messages to a service's rates. Only keys and groups that have sent lately take memory.

use std::collections::HashMap;
use std::time::Duration;

use runnel_types::Timestamp;

/// How fast messages may leave.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Pacing {
    /// Those with one order key.
    pub(crate) key: Option<Rate>,
    /// Those of one group.
    pub(crate) group: Option<Rate>,
}

/// Up to `burst` messages at once, and after that one each `every`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rate {
    pub(crate) every: Duration,
    pub(crate) burst: u32,
}

/// For each name, the time by which all that it has sent is paid for.
#[derive(Default)]
pub(super) struct Meter {
    paid_by: HashMap<String, Timestamp>,
    prune_at: usize,
}

pub(super) fn millis(duration: Duration) -> Timestamp {
    duration.as_micros().div_ceil(1000).try_into().unwrap_or(Timestamp::MAX)
}

impl Meter {
    /// The earliest time at which `name` may send.
    pub(super) fn next_turn(&self, name: &str, rate: Rate, now: Timestamp) -> Timestamp {
        let credit = millis(rate.every.saturating_mul(rate.burst.saturating_sub(1)));
        self.paid_by.get(name).map_or(now, |paid_by| now.max(paid_by.saturating_sub(credit)))
    }

    /// Books the next turn, and gives its time.
    pub(super) fn book(&mut self, name: &str, rate: Rate, now: Timestamp) -> Timestamp {
        let turn = self.next_turn(name, rate, now);
        if self.paid_by.len() >= self.prune_at {
            self.paid_by.retain(|_, paid_by| *paid_by > now);
            self.prune_at = self.paid_by.len() * 2 + 64;
        }
        let paid_by = self.paid_by.entry(name.to_owned()).or_insert(now);
        *paid_by = now.max(*paid_by).saturating_add(millis(rate.every));
        turn
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RATE: Rate = Rate { every: Duration::from_millis(100), burst: 3 };

    #[test]
    fn a_burst_goes_at_once_and_the_rest_at_the_rate() {
        let mut meter = Meter::default();
        assert_eq!([0; 5].map(|now| meter.book("a", RATE, now)), [0, 0, 0, 100, 200]);
        assert_eq!(meter.book("b", RATE, 0), 0);
        assert_eq!([9000; 4].map(|now| meter.book("a", RATE, now)), [9000, 9000, 9000, 9100]);
    }

    #[test]
    fn names_that_have_gone_quiet_are_forgotten() {
        let mut meter = Meter::default();
        for second in 0..10_000 {
            meter.book(&second.to_string(), RATE, second * 1000);
        }
        assert!(meter.paid_by.len() < 100);
    }
}
