//! `/api/approvals`.

use axum::routing::{get, post};
use axum::{Json, Router};
use runnel_storage::waits::approvals::{self, Approval, ApprovalStatus};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{ApiResult, JsonBody, Path, Query};
use crate::{App, Caller, wire};

pub(super) fn routes() -> Router<App> {
    Router::new()
        .route("/api/approvals", get(list))
        .route("/api/approvals/{id}", get(show))
        .route("/api/approvals/{id}/approve", post(decide::<true>))
        .route("/api/approvals/{id}/reject", post(decide::<false>))
}

#[derive(Deserialize)]
struct Listing {
    status: Option<String>,
    #[serde(default)]
    limit: u32,
    cursor: Option<String>,
}

/// Other keys are ignored: who decides is the API key, whatever the body claims.
#[derive(Deserialize)]
struct Remark {
    comment: Option<String>,
}

async fn list(caller: Caller, Query(query): Query<Listing>) -> ApiResult<Json<Value>> {
    let status = query.status.as_deref().unwrap_or("pending");
    let status = wire::status(status, ApprovalStatus::parse, ApprovalStatus::NAMES)?;
    let page = wire::page(query.limit, query.cursor);
    let page = caller.tenant.read(move |tx| approvals::list(tx, Some(status), &page)).await?;
    let approvals: Value = page.items.into_iter().map(describe).collect();
    Ok(Json(json!({ "approvals": approvals, "next_cursor": page.next_cursor })))
}

async fn show(caller: Caller, Path(id): Path<String>) -> ApiResult<Json<Value>> {
    let id = wire::id(wire::APPROVAL, &id)?;
    Ok(Json(describe(caller.tenant.read(move |tx| approvals::get(tx, id)).await?)))
}

async fn decide<const APPROVED: bool>(
    caller: Caller,
    Path(id): Path<String>,
    JsonBody(remark): JsonBody<Remark>,
) -> ApiResult<Json<Value>> {
    let id = wire::id(wire::APPROVAL, &id)?;
    Ok(Json(describe(runnel_host::api::approvals::decide(&caller.access, id, APPROVED, remark.comment).await?)))
}

fn describe(approval: Approval) -> Value {
    json!({
        "id": approval.id,
        "execution_id": approval.execution_id,
        "flow": approval.flow,
        "node": approval.node,
        "role": approval.role,
        "message": approval.message,
        "status": approval.status,
        "created_at": wire::time(approval.created_at),
        "expires_at": approval.expires_at.map(wire::time),
        "decided_by": approval.decided_by,
        "decided_at": approval.decided_at.map(wire::time),
        "comment": approval.comment,
    })
}
