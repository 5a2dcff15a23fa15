//! What the chat services' modules and the tenant's database tell each other about replies.
//!
//! These types are stored, so their serialised form is part of the data format.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use ulid::Ulid;

use crate::replies::{Button, Message};
use crate::{Fault, string_enum};

string_enum! {
    /// The way to a chat.
    pub enum Channel {
        /// Telegram.
        Telegram = "telegram",
        /// WhatsApp.
        Whatsapp = "whatsapp",
        /// None: the other side reads the transcript.
        Local = "local",
    }
}

/// A reply, made ready for its channel.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Outgoing {
    /// The node that gave it.
    pub node: Option<String>,
    /// The reply.
    pub message: Message,
    /// Its buttons, each with the data that a press brings back.
    pub buttons: Vec<(String, Button)>,
    /// The requests that carry it, or why none can.
    pub parts: Result<Vec<Value>, Fault>,
}

string_enum! {
    /// Where a message stands. That of a reply only moves down this list, since receipts come in any order.
    pub enum Status {
        /// It came from the chat.
        Received = "received",
        /// It is in the outbox.
        Queued = "queued",
        /// The service has taken it.
        Sent = "sent",
        /// It has reached the person's device.
        Delivered = "delivered",
        /// The person has seen it.
        Read = "read",
        /// All or part of it will not arrive.
        Failed = "failed",
    }
}

/// News of a reply.
#[derive(Clone, Debug)]
pub struct Receipt {
    /// The reply's id, if the news has it.
    pub message: Option<Ulid>,
    /// The service's id of it.
    pub service_id: Option<String>,
    /// Where it stands now.
    pub status: Status,
    /// What went wrong.
    pub error: Option<Fault>,
}
