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
pub use outgoing::{Parcel, offered};
pub(crate) use transcript::forget;
pub use transcript::{Line, last_seq, latest, note_receipt, of_run, transcript};
