//! Bots: their connections, the messages that they get, and the replies that they send.

mod api;
mod bots;
mod callbacks;
mod files;
mod intake;
mod link;
mod sender;

pub use bots::BotPolicy;
pub(crate) use bots::{Bots, ChatTrigger};
pub use intake::{LocalMessage, LocalReceipt};
pub(crate) use sender::ChatSender;
