//! Which pipes there are, and the pipe log under `/api/admin/wal`.

use axum::routing::{delete, get, post};
use axum::{Json, Router};
use runnel_storage::pipes::{self, EntryStatus, Replay, Replayed, Status};
use runnel_storage::tables::Describe;
use runnel_storage::tags::LATEST;
use runnel_types::{Code, Fault};
use serde::Deserialize;
use serde_json::{Value, json};

use super::data::Admin;
use super::{ApiResult, JsonBody, Path, Query};
use crate::{App, wire};

pub(super) fn routes() -> Router<App> {
    Router::new()
        .route("/api/flows/{flow}/pipes", get(of_flow))
        .route("/api/tables/{table}/pipes", get(of_table))
        .route("/api/admin/wal/status", get(status))
        .route("/api/admin/wal/entries", get(entries))
        .route("/api/admin/wal/entries/{id}", delete(remove))
        .route("/api/admin/wal/replay", post(replay))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Version {
    tag: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Listing {
    status: Option<EntryStatus>,
    limit: Option<u32>,
    cursor: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Scope {
    #[serde(default)]
    discarded: bool,
}

async fn of_flow(
    Admin(caller): Admin,
    Path(flow): Path<String>,
    Query(Version { tag }): Query<Version>,
) -> ApiResult<Json<Value>> {
    let pipes = caller.tenant.read(move |tx| pipes::of_flow(tx, &flow, tag.as_deref().unwrap_or(LATEST))).await?;
    Ok(Json(json!({ "pipes": pipes })))
}

async fn of_table(Admin(caller): Admin, Path(table): Path<String>) -> ApiResult<Json<Value>> {
    let name = caller.perform(Describe { table }).await?.name;
    Ok(Json(json!({ "pipes": caller.tenant.read(move |tx| pipes::of_table(tx, &name)).await? })))
}

async fn status(Admin(caller): Admin) -> ApiResult<Json<Status>> {
    Ok(Json(runnel_host::api::pipes::log(&caller.tenant).status().await?))
}

async fn entries(Admin(caller): Admin, Query(query): Query<Listing>) -> ApiResult<Json<Value>> {
    let page = runnel_host::api::pipes::log(&caller.tenant).entries(query.status, query.limit, query.cursor).await?;
    Ok(Json(json!({ "entries": page.items, "next_cursor": page.next_cursor })))
}

async fn remove(Admin(caller): Admin, Path(id): Path<String>) -> ApiResult<Json<Value>> {
    if !runnel_host::api::pipes::log(&caller.tenant).remove(wire::id(wire::ENTRY, &id)?).await? {
        return Err(Fault::new(
            Code::ENTRY_NOT_FOUND,
            format!("the pipe log has no entry {id}; it may have been replayed"),
        )
        .into());
    }
    Ok(Json(json!({ "deleted": true })))
}

async fn replay(Admin(caller): Admin, JsonBody(scope): JsonBody<Scope>) -> ApiResult<Json<Replayed>> {
    Ok(Json(
        runnel_host::api::pipes::log(&caller.tenant)
            .replay(if scope.discarded { Replay::All } else { Replay::Pending })
            .await?,
    ))
}
