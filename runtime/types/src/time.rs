//! Points in time, the clock that tells them, and time zones.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use jiff::tz::TimeZone;

use crate::excerpt;

/// Milliseconds since 1970-01-01 UTC.
pub type Timestamp = i64;

/// The source of the present time. The server uses [`system_time`]; flow tests and the simulation use virtual time.
pub type Clock = Arc<dyn Fn() -> Timestamp + Send + Sync>;

/// The present time by the system's clock.
pub fn system_time() -> Timestamp {
    let elapsed = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    Timestamp::try_from(elapsed.as_millis()).unwrap_or(Timestamp::MAX)
}

/// A name that is not in the IANA time zone database.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unknown time zone `{0}`")]
pub struct UnknownZone(String);

/// Finds a time zone by its IANA name, such as `Europe/Berlin`.
pub fn parse_zone(name: &str) -> Result<TimeZone, UnknownZone> {
    let zone = TimeZone::get(name).ok().filter(|zone| !zone.is_unknown());
    zone.ok_or_else(|| UnknownZone(excerpt(name).into_owned()))
}
