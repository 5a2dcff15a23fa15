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
use futures_util::{FutureExt, stream};
use http::Method;
use runnel_host::api::Access;
use runnel_host::api::tables::{self, Imported};
use runnel_sheet::{Column, DateOrder, InputFormat, Options, Problem};
use runnel_types::{Code, Fault};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;
use tokio::sync::watch;

use super::export::own_columns;
use crate::body::BodyLimit;
use crate::rest::extract::{Path, Query, StreamedBody};
use crate::rest::openapi::{Describe, OperationBuilder};
use crate::rest::response::{Either, JsonLines};
use crate::{ApiResult, App, Route};

/// Progress is reported after this many rows.
const ROWS_PER_REPORT: u64 = 5000;

/// A workbook may unpack to this many times `--max-import-size`, since its XML is far longer than the same rows as CSV.
const UNPACKED_FACTOR: u64 = 4;

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::rest(Method::POST, "/api/tables/{table}/import", import)
            .doc("tables", "importRows", "Adds all the rows of a file, or none.")
            .errors(&[Code::VALIDATION_FAILED, Code::TABLE_NOT_FOUND]),
    ]
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(inline)]
struct ImportQuery {
    #[schemars(extend("enum" = ["csv", "json", "jsonl", "xlsx"]))]
    #[schemars(with = "Option<String>")]
    format: Option<InputFormat>,
    /// The name of the workbook's sheet.
    sheet: Option<String>,
    encoding: Option<String>,
    delimiter: Option<char>,
    #[schemars(extend("enum" = [".", ","]))]
    decimal: Option<char>,
    #[schemars(extend("enum" = ["dmy", "mdy"]))]
    #[schemars(with = "Option<String>")]
    date_order: Option<DateOrder>,
    timezone: Option<String>,
    /// Overwrite the rows whose `_id` is in the file.
    #[serde(default)]
    update: bool,
    /// Answer with JSON Lines: reports, then the result or the error.
    #[serde(default)]
    progress: bool,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct ImportResult {
    added: u64,
    updated: u64,
    unchanged: u64,
    notes: Vec<String>,
}

struct RowsFile;

impl Describe for RowsFile {
    fn describe(operation: &mut OperationBuilder) {
        let description = "CSV, JSON, JSON Lines or an .xlsx workbook. Any content type is taken.";
        operation.body("text/plain", json!({ "type": "string", "description": description }));
    }
}

/// Holds the latest line of the answer. A client that reads slowly misses reports and holds nothing up.
type Progress = watch::Sender<Value>;

async fn import(
    State(app): State<App>,
    access: Access,
    Path(table): Path<String>,
    Query(settings): Query<ImportQuery>,
    StreamedBody(body, _): StreamedBody<RowsFile>,
) -> ApiResult<Either<JsonLines, Json<ImportResult>>> {
    let columns = own_columns(&tables::describe(&access, table.clone()).await?).collect();
    let limit = BodyLimit { bytes: app.config.max_import_bytes, flag: "--max-import-size", ..app.body_limit() };
    let permit = tables::begin_import(&access).await?;
    let file = receive(body, limit).await?;
    let ImportQuery { format, sheet, encoding, delimiter, decimal, date_order, timezone, update, progress } = settings;
    let max_unpacked_bytes = Some(UNPACKED_FACTOR.saturating_mul(app.config.max_import_bytes as u64));
    let memory = permit.memory();
    let options =
        Options { format, sheet, encoding, delimiter, decimal, date_order, timezone, max_unpacked_bytes, memory };
    let (reports_progress, (progress, reports)) = (progress, watch::channel(Value::Null));
    let work = read_and_store(access, table, columns, file, options, update, progress.clone());
    let work = work.inspect(|_| drop(permit));
    if !reports_progress {
        return Ok(Either::Right(Json(work.await?)));
    }
    tokio::spawn(async move {
        progress.send_replace(work.await.map_or_else(|fault| json!({ "error": fault }), |result| json!(result)))
    });
    let lines = stream::unfold(reports, |mut reports| async move {
        reports.changed().await.ok()?;
        let line = format!("{}\n", *reports.borrow_and_update());
        Some((Ok::<_, Infallible>(line), reports))
    });
    Ok(Either::Left(JsonLines(Body::from_stream(lines))))
}

async fn receive(mut body: Body, limit: BodyLimit) -> Result<File, Fault> {
    let (mut file, mut received) = (tokio::fs::File::from_std(tempfile::tempfile().map_err(temp_file_error)?), 0);
    while let Some(data) = limit.next(&mut body, received).await? {
        received += data.len();
        file.write_all(&data).await.map_err(temp_file_error)?;
    }
    file.flush().await.map_err(temp_file_error)?;
    Ok(file.into_std().await)
}

async fn read_and_store(
    access: Access,
    table: String,
    columns: Vec<Column>,
    file: File,
    options: Options,
    update: bool,
    progress: Progress,
) -> Result<ImportResult, Fault> {
    let reporter = progress.clone();
    let reading = tokio::task::spawn_blocking(move || read(file, &columns, &options, &reporter));
    let (rows, total, notes) = reading.await.map_err(|error| Fault::new(Code::INTERNAL, error.to_string()))??;

    let rows = (0..).zip(BufReader::new(rows).lines()).map(move |(done, text)| {
        if done % ROWS_PER_REPORT == 0 {
            progress.send_replace(json!({ "stage": "storing", "rows": done, "total": total }));
        }
        let row = runnel_types::json::from_stored(text.map_err(temp_file_error)?.as_bytes());
        row.map_err(|error| Fault::new(Code::INTERNAL, format!("a row in a temporary file is damaged: {error}")))
    });
    let Imported { added, updated, unchanged } = tables::import(&access, table, update, rows).await.map_err(by_line)?;
    Ok(ImportResult { added, updated, unchanged, notes })
}

/// Gives the file's rows as lines of `[line, row]`, their number, and the reader's notes.
fn read(
    mut file: File,
    columns: &[Column],
    options: &Options,
    progress: &Progress,
) -> Result<(File, u64, Vec<String>), Fault> {
    let (mut rows, mut count) = (BufWriter::new(tempfile::tempfile().map_err(temp_file_error)?), 0);
    let notes = runnel_sheet::read(&mut file, columns, options, |line, row| {
        if count % ROWS_PER_REPORT == 0 {
            progress.send_replace(json!({ "stage": "reading", "rows": count }));
        }
        count += 1;
        writeln!(rows, "[{line},{}]", Value::Object(row)).map_err(temp_file_error)
    })?;
    let mut rows = rows.into_inner().map_err(|error| temp_file_error(error.into_error()))?;
    rows.rewind().map_err(temp_file_error)?;
    Ok((rows, count, notes))
}

/// Rewrites a table's validation errors so that they name the lines of the file.
fn by_line(fault: Fault) -> Fault {
    let Some(violations) = fault.details.as_array() else { return fault };
    let problem = |violation: &Value| Problem {
        line: violation["line"].as_u64(),
        column: violation["field"].as_str().map(str::to_owned),
        message: violation["message"].as_str().unwrap_or(&fault.message).to_owned(),
    };
    Fault { code: fault.code.clone(), ..runnel_sheet::refusal(violations.iter().map(problem).collect()) }
}

fn temp_file_error(error: std::io::Error) -> Fault {
    Fault::new(Code::UNAVAILABLE, format!("the server cannot use a temporary file: {error}; check its TMPDIR"))
}
