//! `/api/approvals`.

use axum::Json;
use http::Method;
use runnel_host::api::Access;
use runnel_host::api::approvals::{self, ApprovalStatus};
use runnel_types::Code;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use ulid::Ulid;

use super::extract::{JsonBody, Path, Query};
use super::schema::{Cursor, Limit, Time};
use crate::{ApiResult, Role, Route, convert};

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::rest(Method::GET, "/api/approvals", list)
            .role(Role::AnyKey)
            .doc("approvals", "listApprovals", "Approvals; the pending ones unless `status` is given.")
            .errors(&[Code::VALIDATION_ERROR]),
        Route::rest(Method::GET, "/api/approvals/{id}", get)
            .role(Role::AnyKey)
            .doc("approvals", "getApproval", "An approval.")
            .errors(&[Code::APPROVAL_NOT_FOUND]),
        Route::rest(Method::POST, "/api/approvals/{id}/approve", decide::<true>)
            .role(Role::AnyKey)
            .doc("approvals", "approve", "Approves, in the name of the key.")
            .errors(&[Code::APPROVAL_NOT_FOUND]),
        Route::rest(Method::POST, "/api/approvals/{id}/reject", decide::<false>)
            .role(Role::AnyKey)
            .doc("approvals", "reject", "Rejects, in the name of the key.")
            .errors(&[Code::APPROVAL_NOT_FOUND]),
    ]
}

#[derive(Deserialize, JsonSchema)]
#[schemars(inline)]
struct ListQuery {
    status: Option<String>,
    #[schemars(with = "Option<Limit>")]
    limit: Option<u32>,
    #[schemars(with = "Option<Cursor>")]
    cursor: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct ApprovalPage {
    approvals: Vec<Approval>,
    next_cursor: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct Approval {
    #[schemars(with = "String")]
    id: Ulid,
    #[schemars(with = "String")]
    execution_id: Ulid,
    flow: String,
    node: String,
    role: Option<String>,
    message: String,
    #[schemars(with = "String")]
    status: ApprovalStatus,
    #[schemars(with = "Time")]
    created_at: String,
    #[schemars(with = "Option<Time>")]
    expires_at: Option<String>,
    decided_by: Option<String>,
    #[schemars(with = "Option<Time>")]
    decided_at: Option<String>,
    comment: Option<String>,
}

/// Other fields are ignored. The decision is recorded in the name of the API key, whatever the body claims.
#[derive(Deserialize, JsonSchema)]
#[schemars(inline)]
struct Remark {
    comment: Option<String>,
}

async fn list(access: Access, Query(query): Query<ListQuery>) -> ApiResult<Json<ApprovalPage>> {
    let status = query.status.as_deref().unwrap_or("pending");
    let status = convert::status(status, ApprovalStatus::parse, ApprovalStatus::NAMES)?;
    let page = approvals::list(&access, status, convert::page(query.limit.unwrap_or(0), query.cursor)).await?;
    let approvals = page.items.into_iter().map(Approval::from).collect();
    Ok(Json(ApprovalPage { approvals, next_cursor: page.next_cursor }))
}

async fn get(access: Access, Path(id): Path<String>) -> ApiResult<Json<Approval>> {
    Ok(Json(approvals::get(&access, convert::id(convert::APPROVAL, &id)?).await?.into()))
}

async fn decide<const APPROVED: bool>(
    access: Access,
    Path(id): Path<String>,
    JsonBody(body): JsonBody<Remark>,
) -> ApiResult<Json<Approval>> {
    Ok(Json(approvals::decide(&access, convert::id(convert::APPROVAL, &id)?, APPROVED, body.comment).await?.into()))
}

impl From<approvals::Approval> for Approval {
    fn from(approval: approvals::Approval) -> Self {
        Self {
            id: approval.id,
            execution_id: approval.execution_id,
            flow: approval.flow,
            node: approval.node,
            role: approval.role,
            message: approval.message,
            status: approval.status,
            created_at: convert::time(approval.created_at),
            expires_at: approval.expires_at.map(convert::time),
            decided_by: approval.decided_by,
            decided_at: approval.decided_at.map(convert::time),
            comment: approval.comment,
        }
    }
}
