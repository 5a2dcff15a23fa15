//! `/api/tables/{table}/export`: a table as CSV or JSON Lines, streamed a page at a time.

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use http::header::{CONTENT_DISPOSITION, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use runnel_flow::ColumnType;
use runnel_sheet::{Column, Format, ID, Writer};
use runnel_storage::tables::{Describe, Export, TableInfo};
use runnel_types::{Code, Fault};
use serde_json::Value;

use super::params::Params;
use super::rows::FILTER;
use crate::Caller;
use crate::rest::{ApiResult, Path, Query};

pub(super) async fn export(
    caller: Caller,
    Path(table): Path<String>,
    Query(pairs): Query<Vec<(String, String)>>,
) -> ApiResult<Response> {
    let params = Params::new(pairs, &[FILTER, "format", "bom"])?;
    let (format, extension, content_type) = match params.text("format") {
        None | Some("csv") => (Format::Csv, "csv", "text/csv; charset=utf-8"),
        Some("jsonl") => (Format::Jsonl, "jsonl", "application/jsonl"),
        Some(_) => return Err(Fault::new(Code::INVALID_QUERY, "`format` must be `csv` or `jsonl`").into()),
    };
    let mark = if params.parsed("bom", "`true` or `false`")? == Some(true) { "\u{feff}" } else { "" };
    // Read before the status is sent, so that a refusal is an ordinary error.
    let export = Export { table: table.clone(), filters: params.filters()?, after: None };
    let first = caller.perform(export.clone()).await?;
    let table = caller.perform(Describe { table }).await?;
    let writer = Writer::new(format, exported_columns(&table));
    let header = format!("{mark}{}", writer.header());

    // An error breaks the response off, so that a part of a table is never taken for all of it.
    let later = stream::try_unfold((caller, after(&first, export)), |(caller, export)| async move {
        let Some(export) = export else { return Ok::<_, Fault>(None) };
        let rows = caller.perform(export.clone()).await.map_err(|error| error.fault)?;
        let next = after(&rows, export);
        Ok(Some((rows, (caller, next))))
    });
    let pages = stream::iter([Ok(first)]).chain(later).map(move |rows: Result<Vec<Value>, Fault>| {
        let mut text = String::new();
        rows?.iter().for_each(|row| writer.row(&mut text, row));
        Ok::<_, Fault>(text)
    });
    let headers = [
        (CONTENT_TYPE, content_type.to_owned()),
        (CONTENT_DISPOSITION, format!("attachment; filename=\"{}.{extension}\"", table.name)),
        (X_CONTENT_TYPE_OPTIONS, "nosniff".to_owned()),
    ];
    Ok((headers, Body::from_stream(stream::iter([Ok(header)]).chain(pages))).into_response())
}

/// The read of the page after these rows.
fn after(rows: &[Value], export: Export) -> Option<Export> {
    Some(Export { after: Some(rows.last()?[ID].as_str()?.parse().ok()?), ..export })
}

pub(super) fn own_columns(table: &TableInfo) -> impl Iterator<Item = Column> {
    table.columns.iter().map(|column| Column { name: column.spec.name.clone(), kind: column.spec.kind })
}

fn exported_columns(table: &TableInfo) -> Vec<Column> {
    let column = |(name, kind): (&str, _)| Column { name: name.into(), kind };
    let (time, text) = (ColumnType::Datetime, ColumnType::String);
    let last = [("_created_at", time), ("_updated_at", time), ("_execution_id", text)].map(column);
    [column((ID, text))].into_iter().chain(own_columns(table)).chain(last).collect()
}
