//! Replies on their way into the outbox. These types are part of the data format.

use runnel_db::params;
use runnel_types::chat::{Channel, Outgoing, Status};
use runnel_types::replies::Button;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use ulid::Ulid;

use super::transcript;
use crate::encoding::{from_text, to_text};
use crate::outbox::{self, Kind, NewMessage};
use crate::{Error, Result, Tx};

/// One part of a reply in the outbox. Each part is a message of its own, so that a retry repeats no earlier part.
#[derive(Debug, Serialize, Deserialize)]
pub struct OutboxPart {
    /// The reply's id in the transcript.
    pub message: Ulid,
    /// The run that produced the reply.
    pub execution: Ulid,
    /// The trigger whose credentials are used to send the part.
    pub trigger: Ulid,
    /// The service that the part is sent to.
    pub channel: Channel,
    /// The session's key.
    pub chat: String,
    /// The request, in the service's terms.
    pub part: Value,
    /// Whether this is the last part of the reply.
    pub last: bool,
}

/// Adds a reply to the transcript, records its buttons, and puts each of its parts in the outbox.
pub(crate) fn enqueue_reply(
    tx: &mut Tx,
    channel: Channel,
    session: Ulid,
    execution: Ulid,
    outgoing: Outgoing,
) -> Result<()> {
    let sql = "SELECT trigger_id, external_key, bot FROM session WHERE id = ?";
    let mut row =
        tx.query_one(sql, params![session])?.ok_or_else(|| Error::Corrupt(format!("session {session} is gone")))?;
    let (trigger, chat, bot): (Ulid, String, Ulid) = (row.next()?, row.next()?, row.next()?);
    let status = match &outgoing.parts {
        Ok(parts) if parts.is_empty() => Status::Sent,
        Ok(_) => Status::Queued,
        Err(fault) => {
            tracing::warn!(%execution, %fault, "a chat message cannot be sent");
            Status::Failed
        }
    };
    let message = transcript::add_reply(tx, session, execution, &outgoing, status)?;
    let Ok(parts) = outgoing.parts else { return Ok(()) };
    for (data, button) in outgoing.buttons {
        let sql = "INSERT OR REPLACE INTO chat_button VALUES (NULL, ?, ?, ?, ?, ?)";
        tx.execute(sql, params![&chat, data, trigger, session, to_text(&button)?])?;
    }
    // All topics of a forum share the forum's rate limit.
    let whole_chat = chat.split(':').next().unwrap_or(&chat);
    let count = parts.len();
    for (number, part) in (1..).zip(parts) {
        let payload = serde_json::to_vec(&OutboxPart {
            message,
            execution,
            trigger,
            channel,
            chat: chat.clone(),
            part,
            last: number == count,
        })?;
        let (id, group, order_key) = (tx.new_id(), format!("{}:{bot}", channel.as_str()), Some(whole_chat.to_owned()));
        outbox::enqueue(
            tx,
            NewMessage { id, kind: Kind::Chat, group, endpoint: String::new(), order_key, payload, not_before: None },
        )?;
    }
    Ok(())
}

/// Finds the latest button with this data that one of `triggers` sent to the chat, and that trigger's index.
pub fn find_button(tx: &mut Tx, triggers: &[Ulid], chat: &str, data: &str) -> Result<Option<(usize, Button)>> {
    let sql = "SELECT trigger_id, button FROM chat_button WHERE chat = ? AND data = ? ORDER BY seq DESC";
    for mut row in tx.query(sql, params![chat, data])? {
        let trigger: Ulid = row.next()?;
        if let Some(at) = triggers.iter().position(|id| *id == trigger) {
            return Ok(Some((at, from_text(row.next()?)?)));
        }
    }
    Ok(None)
}
