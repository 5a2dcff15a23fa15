//! Which pipes there are, and the pipe log under `/api/admin/wal`.

use axum::Json;
use http::Method;
use runnel_host::api::Access;
use runnel_host::api::pipes::{self, EntryStatus};
use runnel_types::{Code, Fault, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use ulid::Ulid;

use super::extract::{JsonBody, Path, Query};
use super::response::LongJson;
use super::schema::{Cursor, Deleted, FaultSchema, Limit, Millis, Object, json_type};
use crate::{ApiResult, Route, convert};

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::rest(Method::GET, "/api/flows/{flow}/pipes", of_flow)
            .doc("pipes", "listFlowPipes", "A flow's pipes.")
            .errors(&[Code::FLOW_NOT_FOUND]),
        Route::rest(Method::GET, "/api/tables/{table}/pipes", of_table)
            .doc("pipes", "listTablePipes", "The pipes into a table.")
            .errors(&[Code::TABLE_NOT_FOUND]),
        Route::rest(Method::GET, "/api/admin/wal/status", status).doc(
            "pipes",
            "getPipeLogStatus",
            "How much the pipe log holds.",
        ),
        Route::rest(Method::GET, "/api/admin/wal/entries", entries)
            .doc("pipes", "listPipeLogEntries", "The rows that their tables refused, oldest first.")
            .errors(&[Code::VALIDATION_ERROR]),
        Route::rest(Method::DELETE, "/api/admin/wal/entries/{id}", delete)
            .doc("pipes", "deletePipeLogEntry", "Gives a refused row up.")
            .errors(&[Code::ENTRY_NOT_FOUND]),
        Route::rest(Method::POST, "/api/admin/wal/replay", replay)
            .doc("pipes", "replayPipeLog", "Tries the pending rows now, and with `discarded` those too.")
            .errors(&[Code::VALIDATION_ERROR]),
    ]
}

json_type!(
    /// A pipe as its flow declares it, with the flow's name and version.
    Pipe, inline, |_| {
        "type": "object",
        "properties": {
            "flow": { "type": "string" },
            "version": { "type": "integer", "minimum": 0 },
            "id": { "type": "string" },
            "node": { "type": "string" },
            "on": { "type": "string", "enum": ["success", "failure", "any"] },
            "table": { "type": "string" },
            "map": { "type": "object", "additionalProperties": { "type": "string" } },
            "static": { "type": "object" },
            "enabled": { "type": "boolean" },
        },
    }
);

json_type!(
    /// Whether an entry of the pipe log will be tried again.
    StatusName, inline, |_| { "type": "string", "enum": ["pending", "discarded"] }
);

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(inline)]
struct FlowQuery {
    #[schemars(extend("default" = "latest"))]
    tag: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct Pipes {
    #[schemars(with = "Vec<Pipe>")]
    pipes: Vec<pipes::DeployedPipe>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct LogStatus {
    pending: usize,
    discarded: usize,
    size_bytes: u64,
    #[schemars(with = "Option<Millis>")]
    next_attempt_at: Option<Timestamp>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(inline)]
struct EntriesQuery {
    #[schemars(with = "Option<StatusName>")]
    status: Option<EntryStatus>,
    #[schemars(with = "Option<Limit>")]
    limit: Option<u32>,
    #[schemars(with = "Option<Cursor>")]
    cursor: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct EntryPage {
    entries: Vec<PipeLogEntry>,
    next_cursor: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct PipeLogEntry {
    #[schemars(with = "String")]
    id: Ulid,
    flow: String,
    pipe: String,
    node: String,
    #[schemars(with = "String")]
    execution_id: Ulid,
    table: String,
    #[schemars(with = "Object")]
    row: Value,
    #[schemars(with = "Millis")]
    created_at: Timestamp,
    #[schemars(with = "StatusName")]
    status: EntryStatus,
    #[schemars(with = "FaultSchema")]
    error: Fault,
    attempts: usize,
    #[schemars(with = "Option<Millis>")]
    next_attempt_at: Option<Timestamp>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(inline)]
struct Scope {
    #[serde(default)]
    discarded: bool,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct ReplayResult {
    replayed: usize,
    failed: usize,
    discarded: usize,
}

async fn of_flow(access: Access, Path(flow): Path<String>, Query(query): Query<FlowQuery>) -> ApiResult<Json<Pipes>> {
    Ok(Json(Pipes { pipes: pipes::of_flow(&access, flow, query.tag).await? }))
}

async fn of_table(access: Access, Path(table): Path<String>) -> ApiResult<Json<Pipes>> {
    Ok(Json(Pipes { pipes: pipes::of_table(&access, table).await? }))
}

async fn status(access: Access) -> ApiResult<Json<LogStatus>> {
    let pipes::Status { pending, discarded, size_bytes, next_attempt_at } = pipes::log_status(&access).await?;
    Ok(Json(LogStatus { pending, discarded, size_bytes, next_attempt_at }))
}

async fn entries(access: Access, Query(query): Query<EntriesQuery>) -> ApiResult<LongJson<EntryPage>> {
    let page = pipes::log_entries(&access, query.status, query.limit, query.cursor).await?;
    let entries = page.items.into_iter().map(PipeLogEntry::from).collect();
    LongJson::of(&access, EntryPage { entries, next_cursor: page.next_cursor }).await
}

async fn delete(access: Access, Path(id): Path<String>) -> ApiResult<Json<Deleted>> {
    pipes::delete_log_entry(&access, convert::id(convert::ENTRY, &id)?).await?;
    Ok(Json(Deleted::YES))
}

async fn replay(access: Access, JsonBody(body): JsonBody<Scope>) -> ApiResult<Json<ReplayResult>> {
    let pipes::Replayed { replayed, failed, discarded } = pipes::replay_log(&access, body.discarded).await?;
    Ok(Json(ReplayResult { replayed, failed, discarded }))
}

impl From<pipes::PipeLogEntry> for PipeLogEntry {
    fn from(entry: pipes::PipeLogEntry) -> Self {
        let pipes::PipeLogEntry { piped, status, error, attempts, next_attempt_at } = entry;
        Self {
            id: piped.id,
            flow: piped.flow,
            pipe: piped.pipe,
            node: piped.node,
            execution_id: piped.execution_id,
            table: piped.table,
            row: piped.row,
            created_at: piped.created_at,
            status,
            error,
            attempts,
            next_attempt_at,
        }
    }
}
