//! Sessions, which tie the runs of one conversation together, and their transcripts.

pub use runnel_storage::chat::Line;
use runnel_storage::executions::{self, Filter, Summary};
use runnel_storage::quota::exempt;
pub use runnel_storage::sessions::Session;
use runnel_storage::{chat, sessions};
use ulid::Ulid;

use super::{Access, Page, PageRequest};
use crate::Result;
pub use crate::chat::{LocalMessage, LocalReceipt};

/// A session with its latest runs and messages.
pub struct SessionDetails {
    /// The session itself.
    pub session: Session,
    /// The first page of its runs.
    pub runs: Vec<Summary>,
    /// The end of its transcript.
    pub messages: Vec<Line>,
}

/// A part of a session's transcript.
pub struct Transcript {
    /// The messages, oldest first.
    pub messages: Vec<Line>,
    /// Whether nothing more will be added until the next message arrives or a timer fires.
    pub is_idle: bool,
}

/// Lists sessions, perhaps only those of one flow or one trigger.
pub async fn list(
    access: &Access,
    flow: Option<String>,
    trigger: Option<Ulid>,
    page: PageRequest,
) -> Result<Page<Session>> {
    access.open_as_admin().await?.read(move |tx| sessions::list(tx, flow.as_deref(), trigger, &page)).await
}

/// Gives one session.
pub async fn get(access: &Access, id: Ulid) -> Result<SessionDetails> {
    let filter = Filter { session_id: Some(id), ..Filter::default() };
    let read = move |tx: &mut _| {
        Ok(SessionDetails {
            session: sessions::get(tx, id)?,
            runs: executions::list(tx, &filter, &PageRequest::default())?.items,
            messages: chat::latest(tx, id)?,
        })
    };
    access.open_as_admin().await?.read(read).await
}

/// Deletes a session, and cancels its unfinished runs.
pub async fn delete(access: &Access, id: Ulid) -> Result<()> {
    let by = access.author();
    access.open_as_admin().await?.write(exempt(move |tx| sessions::delete(tx, id, &by))).await
}

/// Reads the messages of a session that come after the sequence number `after`.
pub async fn transcript(access: &Access, id: Ulid, after: i64) -> Result<Transcript> {
    let read = move |tx: &mut _| {
        sessions::get(tx, id)?;
        Ok(Transcript { messages: chat::transcript(tx, id, after)?, is_idle: chat::is_idle(tx, id)? })
    };
    access.open_as_admin().await?.read(read).await
}

/// Sends a bot's flow a message from a terminal or a test, without any chat service.
pub async fn send(access: &Access, message: LocalMessage) -> Result<LocalReceipt> {
    let tenant = access.open_as_admin().await?;
    crate::chat::receive_local(&tenant, message).await
}
