//! The connection that a bot maintains, for services that have to be polled or have their webhook registered.

use std::time::Duration;

use futures_util::future::BoxFuture;
use ulid::Ulid;

use super::{ApiError, Client};

/// How a server connects bots to their services.
#[derive(Clone, Copy, Debug, Default)]
pub struct BotPolicy {
    /// Whether the public URL was given, so that a service can be expected to reach it.
    pub reachable: bool,
    /// Whether a webhook that somebody else has set is replaced. A development server leaves production's alone.
    pub takes_over: bool,
}

/// How a bot's updates arrive.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Transport {
    /// The service posts updates.
    Webhook {
        /// The callback URL to register.
        url: String,
    },
    /// Runnel fetches updates.
    Polling {
        /// The least number of seconds between two polls that return nothing.
        interval_sec: u32,
    },
}

/// Creates the connection of the bot with this id. It does no I/O.
pub type Connector = fn(Ulid, Transport, BotPolicy) -> Box<dyn Connection>;

/// The state of one bot's connection.
///
/// The bot's task in the host calls `step` in a loop, and backs off after an error. When the bot's settings change, the
/// task drops the connection, even in the middle of a step, and creates another. When the bot is gone, it calls
/// `close`.
pub trait Connection: Send {
    /// Does one round of polling or of checking the webhook, and returns how long after its start the next one is due.
    fn step<'a>(&'a mut self, client: Client<'a>) -> BoxFuture<'a, Result<Duration, ApiError>>;

    /// Asks the service to stop calling the bot's webhook.
    fn close<'a>(&'a mut self, client: Client<'a>) -> BoxFuture<'a, Result<(), ApiError>>;
}
