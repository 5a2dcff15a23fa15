//! `/api/tables/{table}/export`: a table as CSV or JSON Lines, streamed a page at a time.

use axum::body::Body;
use futures_util::{StreamExt, stream};
use http::HeaderName;
use http::Method;
use http::header::{CONTENT_DISPOSITION, X_CONTENT_TYPE_OPTIONS};
use runnel_flow::ColumnType;
use runnel_host::api::Access;
use runnel_host::api::tables::{self, TableInfo};
use runnel_sheet::{Column, Format, ID, Writer};
use runnel_types::{Code, Fault};
use schemars::JsonSchema;
use serde_json::Value;

use super::params::{FILTER, Filters, Params};
use crate::rest::extract::{Path, QueryPairs};
use crate::rest::response::{Csv, Either, JsonLines};
use crate::{ApiResult, Role, Route};

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::rest(Method::GET, "/api/tables/{table}/export", export)
            .role(Role::AnyKey)
            .doc("tables", "exportRows", "A table's rows as a file.")
            .errors(&[Code::INVALID_QUERY, Code::TABLE_NOT_FOUND]),
    ]
}

#[derive(JsonSchema)]
#[expect(dead_code, reason = "the fields only describe the parameters")]
struct ExportQuery {
    filter: Option<Filters>,
    #[schemars(extend("enum" = ["csv", "jsonl"], "default" = "csv"))]
    format: Option<String>,
    bom: Option<bool>,
}

async fn export(
    access: Access,
    Path(table): Path<String>,
    QueryPairs(pairs, _): QueryPairs<ExportQuery>,
) -> ApiResult<([(HeaderName, String); 2], Either<Csv, JsonLines>)> {
    let params = Params::new(pairs, &[FILTER, "format", "bom"])?;
    let (format, extension) = match params.text("format") {
        None | Some("csv") => (Format::Csv, "csv"),
        Some("jsonl") => (Format::Jsonl, "jsonl"),
        Some(_) => return Err(Fault::new(Code::INVALID_QUERY, "`format` must be `csv` or `jsonl`").into()),
    };
    let mark = if params.parsed("bom", "`true` or `false`")? == Some(true) { "\u{feff}" } else { "" };
    // The first page is read before the status is sent, so that a refusal is an ordinary error.
    let mut cursor = tables::export(&access, table.clone(), params.filters()?).await?;
    let first = cursor.next_page().await?.unwrap_or_default();
    let table = tables::describe(&access, table).await?;
    let writer = Writer::new(format, exported_columns(&table));
    let header = format!("{mark}{}", writer.header());

    // An error breaks the response off, so that a part of a table is never taken for all of it.
    let later = stream::try_unfold(cursor, |mut cursor| async move {
        Ok::<_, Fault>(cursor.next_page().await?.map(|rows| (rows, cursor)))
    });
    let pages = stream::iter([Ok(first)]).chain(later).map(move |rows: Result<Vec<Value>, Fault>| {
        let mut text = String::new();
        rows?.iter().for_each(|row| writer.row(&mut text, row));
        Ok::<_, Fault>(text)
    });
    let headers = [
        (CONTENT_DISPOSITION, format!("attachment; filename=\"{}.{extension}\"", table.name)),
        (X_CONTENT_TYPE_OPTIONS, "nosniff".to_owned()),
    ];
    let body = Body::from_stream(stream::iter([Ok(header)]).chain(pages));
    Ok((headers, if matches!(format, Format::Csv) { Either::Left(Csv(body)) } else { Either::Right(JsonLines(body)) }))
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
