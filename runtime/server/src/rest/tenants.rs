//! Backup, restore and move. They stream, and may take long; the rest of a tenant's life is in `TenantService`.

use std::io::{self, Read, Write};
use std::time::Duration;

use axum::body::Body;
use axum::extract::{FromRequest, Request, State};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use bytes::{Buf, Bytes};
use futures_util::{StreamExt, stream};
use http::HeaderMap;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use runnel_control::Provider;
use runnel_host::RestoreOptions;
use runnel_types::Fault;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::{ApiResult, JsonBody, Path, Query};
use crate::auth::authenticate;
use crate::{App, wire};
use runnel_host::api::Access;

const CHUNK_BYTES: usize = 64 << 10;
/// Chunks or lines of progress that may await a slow client.
const BACKLOG: usize = 16;

pub(super) fn routes() -> Router<App> {
    Router::new()
        .route("/api/admin/tenants/{name}/backup", get(backup))
        .route("/api/admin/tenants/{name}/restore", post(restore))
        .route("/api/admin/tenants/{name}/move", post(move_tenant))
}

fn operator(app: &App, headers: &HeaderMap) -> Result<Access, Fault> {
    let access = authenticate(app, headers)?;
    access.require_operator().map(|()| access)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct BackupQuery {
    #[serde(default)]
    pause: bool,
}

async fn backup(
    State(app): State<App>,
    Path(name): Path<String>,
    Query(BackupQuery { pause }): Query<BackupQuery>,
    headers: HeaderMap,
) -> ApiResult<Response> {
    let id = operator(&app, &headers)?.record_named(&name)?.id;
    let (chunks, mut received) = mpsc::channel(BACKLOG);
    let download = Download {
        chunks: chunks.clone(),
        stall: app.config.read_timeout,
        runtime: Handle::current(),
        pending: Vec::new(),
    };
    tokio::spawn(async move {
        if let Err(fault) = app.host.back_up(id, pause, download).await {
            tracing::error!(tenant = name, %fault, "a backup failed");
            let _ = chunks.send(Err(fault)).await;
        }
    });
    // An early failure gets a proper answer. A later one can only break the connection off.
    let first = received.recv().await.transpose()?;
    let chunks = stream::iter(first.map(Ok)).chain(stream::poll_fn(move |context| received.poll_recv(context)));
    Ok(([(CONTENT_TYPE, "application/octet-stream"), (CACHE_CONTROL, "no-store")], Body::from_stream(chunks))
        .into_response())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RestoreQuery {
    #[serde(default)]
    drop_secrets: bool,
}

async fn restore(
    State(app): State<App>,
    Path(name): Path<String>,
    Query(RestoreQuery { drop_secrets }): Query<RestoreQuery>,
    headers: HeaderMap,
    body: Body,
) -> ApiResult<Json<Value>> {
    operator(&app, &headers)?;
    let old_master_key = headers.get("runnel-old-master-key").map(|key| String::from_utf8_lossy(key.as_bytes()).into());
    let (stall, runtime) = (app.config.read_timeout, Handle::current());
    let upload = Upload { chunks: body.into_data_stream(), chunk: Bytes::new(), stall, runtime };
    let restored = app.host.restore(name.clone(), RestoreOptions { old_master_key, drop_secrets }, upload).await?;
    Ok(Json(json!({
        "name": name,
        "rows": restored.rows,
        "taken_at": wire::time(restored.taken_at),
        "copy": restored.is_copy,
        "dropped_secrets": restored.dropped_secrets,
    })))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Move {
    to: Provider,
}

/// Answers in JSON Lines: `{rows}` now and then, and at last `{name, database, rows}` or `{error}`.
async fn move_tenant(State(app): State<App>, Path(name): Path<String>, request: Request) -> ApiResult<Response> {
    let id = operator(&app, request.headers())?.record_named(&name)?.id;
    let JsonBody(Move { to }) = JsonBody::<Move>::from_request(request, &app).await?;
    let (lines, mut received) = mpsc::channel(BACKLOG);
    let progress = lines.clone();
    tokio::spawn(async move {
        let moved =
            app.host.move_tenant(id, to, move |rows| drop(progress.try_send(Ok(json!({ "rows": rows }))))).await;
        let _ = lines.send(moved.map(|rows| json!({ "name": name, "database": to, "rows": rows }))).await;
    });
    let first = received.recv().await.transpose()?;
    let lines = stream::iter(first.map(Ok)).chain(stream::poll_fn(move |context| received.poll_recv(context)));
    let text =
        lines.map(|line| io::Result::Ok(format!("{}\n", line.unwrap_or_else(|error| json!({ "error": error })))));
    Ok(([(CONTENT_TYPE, "application/jsonl")], Body::from_stream(text)).into_response())
}

/// A response's body, for a thread that may block.
struct Download {
    chunks: mpsc::Sender<Result<Bytes, Fault>>,
    stall: Duration,
    runtime: Handle,
    pending: Vec<u8>,
}

impl Write for Download {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.pending.extend_from_slice(bytes);
        if self.pending.len() >= CHUNK_BYTES {
            self.flush()?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        let chunk = Ok(std::mem::take(&mut self.pending).into());
        let sent = self.runtime.block_on(self.chunks.send_timeout(chunk, self.stall));
        sent.map_err(|_| io::Error::other("the client has stopped reading"))
    }
}

/// A request's body, for a thread that may block.
struct Upload {
    chunks: axum::body::BodyDataStream,
    chunk: Bytes,
    stall: Duration,
    runtime: Handle,
}

impl Read for Upload {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() {
            match self.runtime.block_on(async { timeout(self.stall, self.chunks.next()).await })? {
                Some(chunk) => self.chunk = chunk.map_err(io::Error::other)?,
                None => return Ok(0),
            }
        }
        let length = into.len().min(self.chunk.len());
        self.chunk.copy_to_slice(&mut into[..length]);
        Ok(length)
    }
}
