//! Ids that sort in the order in which they were made.

use std::sync::Arc;

use runnel_types::Timestamp;
use ulid::Ulid;

use crate::Simulator;

/// Makes ULIDs that rise even within a millisecond and when the clock steps back.
///
/// Rising ids keep inserts at the end of an index. They can be guessed, so they are never used as secrets.
#[derive(Clone, Debug, Default)]
pub struct Ids {
    last: Ulid,
    simulator: Option<Arc<dyn Simulator>>,
}

impl Ids {
    /// Ids that are random, or as a simulator has them.
    pub fn new(simulator: Option<Arc<dyn Simulator>>) -> Self {
        Self { last: Ulid::nil(), simulator }
    }

    /// The next id.
    pub fn next(&mut self, now: Timestamp) -> Ulid {
        let millis = u64::try_from(now).unwrap_or(0);
        self.last = if millis > self.last.timestamp_ms() {
            Ulid::from_parts(
                millis,
                self.simulator.as_ref().map_or_else(|| Ulid::generate().random(), |it| it.random()),
            )
        } else {
            Ulid::from(u128::from(self.last).wrapping_add(1))
        };
        self.last
    }
}
