//! `SessionService`.

use runnel_host::{LocalMessage, Result};
use runnel_storage::chat::{self, Line};
use runnel_storage::executions::{self, Filter};
use runnel_storage::{PageRequest, sessions};
use runnel_types::chat::Status;

use super::{Api, Call, each, execution, fault};
use crate::proto::*;
use crate::wire;

impl SessionService for Api {
    methods! {
        session_list(SessionListRequest),
        session_get(SessionGetRequest),
        session_delete(SessionDeleteRequest),
        session_message_list(SessionMessageListRequest),
        session_send(SessionSendRequest),
    }
}

async fn session_list(call: Call, request: SessionListRequest) -> Result<SessionListResponse> {
    let trigger = request.trigger_id.map(|id| wire::id(wire::TRIGGER, &id)).transpose()?;
    let (flow, page) = (request.flow, wire::page(request.limit, request.cursor));
    let page = call.tenant().await?.read(move |tx| sessions::list(tx, flow.as_deref(), trigger, &page)).await?;
    Ok(SessionListResponse { sessions: each(page.items, message), next_cursor: page.next_cursor })
}

async fn session_get(call: Call, request: SessionGetRequest) -> Result<Session> {
    let id = wire::id(wire::SESSION, &request.id)?;
    let filter = Filter { session_id: Some(id), ..Filter::default() };
    let read = move |tx: &mut _| {
        Ok((sessions::get(tx, id)?, executions::list(tx, &filter, &PageRequest::default())?, chat::latest(tx, id)?))
    };
    let (session, runs, lines) = call.tenant().await?.read(read).await?;
    Ok(Session {
        executions: each(runs.items, execution::summary),
        messages: each(lines, chat_message),
        ..message(session)
    })
}

async fn session_delete(call: Call, request: SessionDeleteRequest) -> Result<SessionDeleteResponse> {
    let (id, by) = (wire::id(wire::SESSION, &request.id)?, call.by());
    call.tenant().await?.write(move |tx| sessions::delete(tx, id, &by)).await?;
    Ok(SessionDeleteResponse {})
}

async fn session_message_list(call: Call, request: SessionMessageListRequest) -> Result<SessionMessageListResponse> {
    let (id, after) = (wire::id(wire::SESSION, &request.id)?, request.after);
    let read = move |tx: &mut _| {
        sessions::get(tx, id)?;
        Ok(SessionMessageListResponse {
            messages: each(chat::transcript(tx, id, after)?, chat_message),
            at_rest: chat::is_at_rest(tx, id)?,
        })
    };
    call.tenant().await?.read(read).await
}

async fn session_send(call: Call, request: SessionSendRequest) -> Result<SessionSendResponse> {
    let SessionSendRequest { flow, tag, chat, text, button } = request;
    let receipt = call.tenant().await?.chat_send(LocalMessage { flow, tag, chat, text, button }).await?;
    Ok(SessionSendResponse { session_id: receipt.session.map(String::from), after: receipt.after })
}

pub(super) fn chat_message(line: Line) -> ChatMessage {
    ChatMessage {
        seq: line.seq,
        direction: if line.status == Status::Received { "in" } else { "out" }.into(),
        text: line.content["text"].as_str().unwrap_or_default().into(),
        status: line.status.as_str().into(),
        error: fault(line.error),
        execution_id: line.execution.map(String::from),
        node: line.node,
        created_at: wire::time(line.created_at),
        content_json: line.content.to_string(),
    }
}

fn message(session: sessions::Session) -> Session {
    Session {
        id: session.id.into(),
        flow: session.flow,
        trigger_id: session.trigger_id.into(),
        key: session.key,
        status: if session.active { "active" } else { "expired" }.into(),
        variables_json: session.variables.to_string(),
        created_at: wire::time(session.created_at),
        last_activity_at: wire::time(session.last_activity_at),
        expires_at: wire::time(session.expires_at),
        executions: Vec::new(),
        messages: Vec::new(),
    }
}
