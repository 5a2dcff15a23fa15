//! Files that are imported into a table: CSV, JSON, JSON Lines and workbooks.

use std::io::Cursor;

use runnel_flow::ColumnType;
use runnel_sheet::{Column, Format, ID, Options, Writer};
use runnel_types::Fault;
use serde_json::Value;

const COLUMNS: [(&str, ColumnType); 9] = [
    ("s", ColumnType::String),
    ("n", ColumnType::Number),
    ("i", ColumnType::Int),
    ("m", ColumnType::Decimal),
    ("b", ColumnType::Boolean),
    ("t", ColumnType::Datetime),
    ("d", ColumnType::Date),
    ("u", ColumnType::Uuid),
    ("j", ColumnType::Json),
];

fn read(file: &[u8], columns: &[Column]) -> Result<Vec<Value>, Fault> {
    let mut rows = Vec::new();
    let options = Options { max_unpacked_bytes: Some(16 << 20), ..Options::default() };
    runnel_sheet::read(&mut Cursor::new(file), columns, &options, |_, row| {
        rows.push(row.into());
        Ok(())
    })?;
    Ok(rows)
}

/// A file is refused with a reason, or gives rows whose text is the same after an export and another import.
pub fn csv_import(data: &[u8]) {
    let columns = COLUMNS.map(|(name, kind)| Column { name: name.to_owned(), kind });
    let rows = match read(data, &columns) {
        Ok(rows) => rows,
        Err(fault) => return assert!(!fault.message.is_empty()),
    };
    let columns = [Column { name: ID.to_owned(), kind: ColumnType::String }, columns[0].clone()];
    let rows: Vec<_> =
        rows.iter().filter_map(|row| row["s"].as_str()).map(|text| serde_json::json!({ ID: "1", "s": text })).collect();
    let writer = Writer::new(Format::Csv, columns.to_vec());
    let mut file = writer.header();
    rows.iter().for_each(|row| writer.row(&mut file, row));
    if !rows.is_empty() {
        assert_eq!(read(file.as_bytes(), &columns[1..]), Ok(rows), "{file:?}");
    }
}
