//! Conversations on chat services: what arrives, whose turn it is, what is said, and the record of both.

mod bots;
mod inbox;
mod outgoing;
mod transcript;
mod turns;

pub use bots::{Registration, move_chat, registration, set_registration};
pub use inbox::{Incoming, Listener, is_at_rest, receive};
pub(crate) use inbox::{advance_chat, release};
pub(crate) use outgoing::say;
pub use outgoing::{Outgoing, Parcel, offered};
pub(crate) use transcript::forget;
pub use transcript::{Line, Receipt, Status, last_seq, latest, note_receipt, of_run, transcript};

use crate::encoding::spelled;

spelled! {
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
