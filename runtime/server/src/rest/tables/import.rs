//! `/api/tables/{table}/import`: all of a file's rows, or none.
//!
//! The file is received and read into temporary files first. So memory stays flat, and the tenant's writer is held
//! only while the rows are stored, never while a client sends.

use std::convert::Infallible;
use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Seek, Write};

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use futures_util::stream;
use http::header::CONTENT_TYPE;
use runnel_sheet::{Column, DateOrder, Format, Options, Problem};
use runnel_storage::tables::{Describe, Import, Imported};
use runnel_types::{Code, Fault, json};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;
use tokio::sync::watch;

use super::export::own_columns;
use crate::body::BodyLimit;
use crate::rest::data::Admin;
use crate::rest::{ApiResult, Path, Query};
use crate::{App, Caller};

/// Progress is told after this many rows.
const ROWS_PER_REPORT: u64 = 5000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Settings {
    format: Option<Format>,
    encoding: Option<String>,
    delimiter: Option<char>,
    decimal: Option<char>,
    date_order: Option<DateOrder>,
    timezone: Option<String>,
    #[serde(default)]
    update: bool,
    #[serde(default)]
    progress: bool,
}

/// Holds the latest line of the answer. A client that reads slowly misses reports and holds nothing up.
type Progress = watch::Sender<Value>;

pub(super) async fn import(
    State(app): State<App>,
    Admin(caller): Admin,
    Path(table): Path<String>,
    Query(settings): Query<Settings>,
    body: Body,
) -> ApiResult<Response> {
    let columns = own_columns(&caller.perform(Describe { table: table.clone() }).await?).collect();
    let limit = BodyLimit { bytes: app.config.max_import_bytes, flag: "--max-import-size", ..app.body_limit() };
    let file = receive(body, limit).await?;
    let ((progress, reports), is_followed) = (watch::channel(Value::Null), settings.progress);
    let work = carry_out(caller, table, columns, file, settings, progress.clone());
    if !is_followed {
        return Ok(Json(work.await?).into_response());
    }
    tokio::spawn(async move { progress.send_replace(work.await.unwrap_or_else(|fault| json!({ "error": fault }))) });
    let lines = stream::unfold(reports, |mut reports| async move {
        reports.changed().await.ok()?;
        let line = format!("{}\n", *reports.borrow_and_update());
        Some((Ok::<_, Infallible>(line), reports))
    });
    Ok(([(CONTENT_TYPE, "application/jsonl")], Body::from_stream(lines)).into_response())
}

async fn receive(mut body: Body, limit: BodyLimit) -> Result<File, Fault> {
    let (mut file, mut received) = (tokio::fs::File::from_std(tempfile::tempfile().map_err(no_room)?), 0);
    while let Some(data) = limit.next(&mut body, received).await? {
        received += data.len();
        file.write_all(&data).await.map_err(no_room)?;
    }
    file.flush().await.map_err(no_room)?;
    Ok(file.into_std().await)
}

async fn carry_out(
    caller: Caller,
    table: String,
    columns: Vec<Column>,
    file: File,
    settings: Settings,
    progress: Progress,
) -> Result<Value, Fault> {
    let Settings { format, encoding, delimiter, decimal, date_order, timezone, update, .. } = settings;
    let (options, reporter) =
        (Options { format, encoding, delimiter, decimal, date_order, timezone }, progress.clone());
    let reading = tokio::task::spawn_blocking(move || read(file, &columns, &options, &reporter));
    let (rows, total, notes) = reading.await.map_err(|error| Fault::new(Code::INTERNAL, error.to_string()))??;

    let actor = caller.actor();
    let stored = caller.tenant.write(move |tx| {
        let mut import = Import::begin(tx, &actor, &table, update)?;
        for (done, text) in (0..).zip(BufReader::new(rows).lines()) {
            if done % ROWS_PER_REPORT == 0 {
                progress.send_replace(json!({ "stage": "storing", "rows": done, "total": total }));
            }
            let (line, row) = json::from_stored(text.map_err(no_room)?.as_bytes())?;
            import.add(line, row)?;
        }
        import.finish()
    });
    let Imported { added, updated, unchanged } = stored.await.map_err(by_line)?;
    Ok(json!({ "added": added, "updated": updated, "unchanged": unchanged, "notes": notes }))
}

/// Gives the file's rows as lines of `[line, row]`, their number, and the reader's notes.
fn read(
    mut file: File,
    columns: &[Column],
    options: &Options,
    progress: &Progress,
) -> Result<(File, u64, Vec<String>), Fault> {
    let (mut rows, mut count) = (BufWriter::new(tempfile::tempfile().map_err(no_room)?), 0);
    let notes = runnel_sheet::read(&mut file, columns, options, |line, row| {
        if count % ROWS_PER_REPORT == 0 {
            progress.send_replace(json!({ "stage": "reading", "rows": count }));
        }
        count += 1;
        writeln!(rows, "[{line},{}]", Value::Object(row)).map_err(no_room)
    })?;
    let mut rows = rows.into_inner().map_err(|error| no_room(error.into_error()))?;
    rows.rewind().map_err(no_room)?;
    Ok((rows, count, notes))
}

/// Puts a table's refusal in terms of the file.
fn by_line(fault: Fault) -> Fault {
    let Some(violations) = fault.details.as_array() else { return fault };
    let problem = |violation: &Value| Problem {
        line: violation["line"].as_u64(),
        column: violation["field"].as_str().map(str::to_owned),
        message: violation["message"].as_str().unwrap_or(&fault.message).to_owned(),
    };
    Fault { code: fault.code.clone(), ..runnel_sheet::refusal(violations.iter().map(problem).collect()) }
}

fn no_room(error: std::io::Error) -> Fault {
    Fault::new(Code::UNAVAILABLE, format!("the server cannot use a temporary file: {error}; check its TMPDIR"))
}
