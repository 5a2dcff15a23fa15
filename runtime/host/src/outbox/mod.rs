//! Sends what the outbox holds. The dispatcher knows no service: each kind of message has a [`Sender`].

pub(crate) mod before_hooks;
mod calls;
mod dispatch;
mod lanes;
mod pace;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use runnel_outbound::Response;
use runnel_storage::Tx;
use runnel_storage::outbox::{Kind, Message};
use runnel_types::Timestamp;
use serde_json::Value;

pub(crate) use self::dispatch::Dispatcher;
pub(crate) use self::pace::{Pacing, Rate};
use crate::Tenant;

/// A server's own wish for a pause is followed up to here.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(24 * 60 * 60);

/// Turns one kind of message into requests, and judges the responses.
pub(crate) trait Sender: Sync {
    /// How fast the service takes such messages.
    fn pacing(&self, _message: &Message) -> Pacing {
        Pacing::default()
    }

    /// Runs in the transaction that takes the message for sending, which is durable before it leaves.
    fn begin(&self, _tx: &mut Tx, _message: &mut Message) -> runnel_storage::Result<()> {
        Ok(())
    }

    /// Makes one attempt. The request is built here, so that no secret is ever stored in it.
    fn send<'a>(&'a self, tenant: &'a Arc<Tenant>, message: &'a Message) -> BoxFuture<'a, Attempt>;

    /// Runs in the transaction that stores the end of an attempt.
    fn settle(&self, tx: &mut Tx, message: &Message, attempt: &Attempt) -> runnel_storage::Result<()>;
}

/// How an attempt ended.
#[derive(Clone, Debug)]
pub(crate) struct Attempt {
    pub(crate) verdict: Verdict,
    /// What [`Sender::send`] has to tell [`Sender::settle`].
    pub(crate) report: Value,
}

/// What becomes of a message after an attempt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Delivered,
    /// It is given up, and the next message of its key goes on.
    Failed,
    /// It is tried again, and keeps its place in its key. With `pause_group`, its whole group waits as long.
    Retry {
        after: Duration,
        pause_group: bool,
    },
}

fn sender_of(kind: Kind) -> &'static dyn Sender {
    match kind {
        Kind::Call => &calls::CallSender,
        Kind::Chat => &crate::chat::ChatSender,
    }
}

/// The pause after a failed attempt. It doubles each time, and jitter spreads messages that failed together.
pub(crate) fn backoff(attempt: u32, first: Duration, most: Duration) -> Duration {
    let nominal = first.saturating_mul(2u32.saturating_pow(attempt.saturating_sub(1)));
    let longest = nominal.saturating_add(nominal / 4).min(most);
    longest - longest / 5000 * (getrandom::u32().unwrap_or(0) % 1000)
}

/// The pause that a response's `Retry-After` asks for, in seconds or as a date.
pub(crate) fn retry_after(response: &Response, now: Timestamp) -> Option<Duration> {
    let (_, value) = response.headers.iter().find(|(name, _)| name.eq_ignore_ascii_case("retry-after"))?;
    let until_date = || {
        let date = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(value).ok()?;
        Some(Duration::from_millis(date.as_millisecond().saturating_sub(now).try_into().unwrap_or(0)))
    };
    Some(value.trim().parse().ok().map(Duration::from_secs).or_else(until_date)?.min(MAX_RETRY_AFTER))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn backoff_doubles_up_to_its_cap() {
        let pause = |attempt| backoff(attempt, Duration::from_secs(4), Duration::from_secs(60)).as_millis();
        assert!((4000..=5000).contains(&pause(1)));
        assert!((16_000..=20_000).contains(&pause(3)));
        assert!((48_000..=60_000).contains(&pause(1000)));
    }

    #[test]
    fn retry_after_is_read_as_seconds_or_as_a_date() {
        let asked = |value: &str| {
            let response = Response { status: 429, headers: vec![("Retry-After".into(), value.into())], body: vec![] };
            retry_after(&response, 10_000).map(|pause| pause.as_secs())
        };
        assert_eq!(asked("7"), Some(7));
        assert_eq!(asked("Thu, 01 Jan 1970 00:01:00 GMT"), Some(50));
        assert_eq!(asked("Thu, 01 Jan 1970 00:00:01 GMT"), Some(0));
        assert_eq!(asked("99999999999"), Some(86_400));
        assert_eq!(asked("soon"), None);
    }
}
