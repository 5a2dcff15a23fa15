//! Ids that sort in the order in which they were made.

use std::fmt::Debug;
use std::sync::Arc;

use ulid::Ulid;

use crate::Timestamp;

/// Replaces the system's random numbers, so that a simulation gets the same ids from the same seed.
pub trait RandomSource: Debug + Send + Sync {
    /// Returns the next random number.
    fn random(&self) -> u128;
}

impl<T: RandomSource + ?Sized> RandomSource for Arc<T> {
    fn random(&self) -> u128 {
        T::random(self)
    }
}

/// Makes ULIDs that increase even within one millisecond and when the clock steps back.
///
/// Increasing ids keep inserts at the end of an index. They can be guessed, so they are never used as secrets.
#[derive(Clone, Debug, Default)]
pub struct Ids {
    last: Ulid,
    source: Option<Arc<dyn RandomSource>>,
}

impl Ids {
    /// Creates a generator that takes its random bits from `source`, or from the system if there is none.
    pub fn new(source: Option<impl RandomSource + 'static>) -> Self {
        Self { last: Ulid::nil(), source: source.map(|source| Arc::new(source) as _) }
    }

    /// Returns an id that is greater than every id that this generator has returned before.
    pub fn next(&mut self, now: Timestamp) -> Ulid {
        let millis = u64::try_from(now).unwrap_or(0);
        self.last = if millis > self.last.timestamp_ms() {
            let random = self.source.as_deref().map_or_else(|| Ulid::generate().random(), RandomSource::random);
            Ulid::from_parts(millis, random)
        } else {
            Ulid::from(u128::from(self.last).wrapping_add(1))
        };
        self.last
    }
}
