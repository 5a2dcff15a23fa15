//! `SessionService`.

use runnel_host::Result;
use runnel_storage::executions::{self, Filter};
use runnel_storage::{PageRequest, sessions};

use super::{Api, Call, each, execution};
use crate::proto::*;
use crate::wire;

impl SessionService for Api {
    methods! {
        session_list(SessionListRequest),
        session_get(SessionGetRequest),
        session_delete(SessionDeleteRequest),
    }
}

async fn session_list(call: Call, request: SessionListRequest) -> Result<SessionListResponse> {
    let trigger = request.trigger_id.map(|id| wire::id("trigger", &id)).transpose()?;
    let (flow, page) = (request.flow, wire::page(request.limit, request.cursor));
    let page = call.tenant().await?.read(move |tx| sessions::list(tx, flow.as_deref(), trigger, &page)).await?;
    Ok(SessionListResponse { sessions: each(page.items, message), next_cursor: page.next_cursor })
}

async fn session_get(call: Call, request: SessionGetRequest) -> Result<Session> {
    let id = wire::id("session", &request.id)?;
    let filter = Filter { session_id: Some(id), ..Filter::default() };
    let read = move |tx: &mut _| Ok((sessions::get(tx, id)?, executions::list(tx, &filter, &PageRequest::default())?));
    let (session, runs) = call.tenant().await?.read(read).await?;
    Ok(Session { executions: each(runs.items, execution::summary), ..message(session) })
}

async fn session_delete(call: Call, request: SessionDeleteRequest) -> Result<SessionDeleteResponse> {
    let (id, by) = (wire::id("session", &request.id)?, call.by());
    call.tenant().await?.write(move |tx| sessions::delete(tx, id, &by)).await?;
    Ok(SessionDeleteResponse {})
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
    }
}
