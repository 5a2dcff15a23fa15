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

/// A row's position has its line in this many low bits, and above them its number among the file's rows.
const LINE_BITS: u32 = 32;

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
    let Rows { file: rows, total, share_lines, notes } =
        reading.await.map_err(|error| Fault::new(Code::INTERNAL, error.to_string()))??;

    let rows = (0..).zip(BufReader::new(rows).lines()).map(move |(done, text)| {
        if done % ROWS_PER_REPORT == 0 {
            progress.send_replace(json!({ "stage": "storing", "rows": done, "total": total }));
        }
        let row = runnel_types::json::from_stored(text.map_err(temp_file_error)?.as_bytes());
        row.map_err(|error| Fault::new(Code::INTERNAL, format!("a row in a temporary file is damaged: {error}")))
    });
    let imported = tables::import(&access, table, update, rows).await;
    let Imported { added, updated, unchanged } = imported.map_err(|fault| by_line(fault, share_lines))?;
    Ok(ImportResult { added, updated, unchanged, notes })
}

/// The rows that were read from a file.
struct Rows {
    /// Has `[position, row]` on each line.
    file: File,
    total: u64,
    /// Whether several rows were on one line, as the items of a JSON list can be.
    share_lines: bool,
    notes: Vec<String>,
}

fn read(mut file: File, columns: &[Column], options: &Options, progress: &Progress) -> Result<Rows, Fault> {
    let (mut rows, mut count) = (BufWriter::new(tempfile::tempfile().map_err(temp_file_error)?), 0u64);
    let (mut last_line, mut share_lines) = (None, false);
    let notes = runnel_sheet::read(&mut file, columns, options, |line, row| {
        if count % ROWS_PER_REPORT == 0 {
            progress.send_replace(json!({ "stage": "reading", "rows": count }));
        }
        count += 1;
        share_lines |= last_line.replace(line) == Some(line);
        writeln!(rows, "[{},{}]", (count << LINE_BITS) | line, Value::Object(row)).map_err(temp_file_error)
    })?;
    let mut rows = rows.into_inner().map_err(|error| temp_file_error(error.into_error()))?;
    rows.rewind().map_err(temp_file_error)?;
    Ok(Rows { file: rows, total: count, share_lines, notes })
}

/// Rewrites a table's validation errors so that they name the lines of the file, and the items if a line has several.
fn by_line(fault: Fault, share_lines: bool) -> Fault {
    let Some(violations) = fault.details.as_array() else { return fault };
    let problem = |violation: &Value| {
        let position = violation["line"].as_u64();
        let item = position.filter(|_| share_lines).map(|position| format!("in item {}, ", position >> LINE_BITS));
        Problem {
            line: position.map(|position| position % (1 << LINE_BITS)),
            column: violation["field"].as_str().map(str::to_owned),
            message: item.unwrap_or_default() + violation["message"].as_str().unwrap_or(&fault.message),
        }
    };
    Fault { code: fault.code.clone(), ..runnel_sheet::refusal(violations.iter().map(problem).collect()) }
}

fn temp_file_error(error: std::io::Error) -> Fault {
    Fault::new(Code::UNAVAILABLE, format!("the server cannot use a temporary file: {error}; check its TMPDIR"))
}
