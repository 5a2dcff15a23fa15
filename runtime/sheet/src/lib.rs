//! Converts the rows of a table to and from CSV and JSON Lines.
//!
//! An import calls [`read`], which detects the file's encoding and format, matches its names to the table's columns,
//! and passes each typed row to a callback. An export calls [`Writer::header`] once and then [`Writer::row`] for each
//! row. This crate does not touch the database, so the caller stores or fetches the rows.
//!
//! A file is accepted in the form in which a spreadsheet or a person wrote it. Ambiguous values are never guessed: the
//! error names the line, the column and the option that resolves the ambiguity.

mod cell;
mod csv;
mod date;
mod encoding;
mod header;
mod jsonl;
mod lines;
mod number;
mod problem;
mod records;
#[cfg(test)]
mod tests;
mod text;
mod write;

use std::io::{Read, Seek};

pub use date::DateOrder;
use lines::Lines;
pub use problem::{Problem, refusal};
use runnel_flow::ColumnType;
use runnel_types::Fault;
use serde::Deserialize;
use serde_json::{Map, Value};
pub use write::Writer;

/// The column that an export starts with. An import keeps its values.
pub const ID: &str = "_id";

/// A row, by column name.
pub type Row = Map<String, Value>;

/// A column of the table.
#[derive(Clone, Debug)]
pub struct Column {
    /// The column's name.
    pub name: String,
    /// The column's type.
    pub kind: ColumnType,
}

/// The format of a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    /// A header, followed by one record for each row.
    #[default]
    Csv,
    /// One JSON object on each line.
    Jsonl,
}

/// What the user says about a file. The format, encoding and notation are detected from the file if they are left out.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// The file's format.
    pub format: Option<Format>,
    /// The file's character encoding, such as `windows-1250`. A byte order mark overrides it.
    pub encoding: Option<String>,
    /// The character that separates the cells of a CSV file.
    pub delimiter: Option<char>,
    /// The decimal mark, which is `.` or `,`.
    pub decimal: Option<char>,
    /// How to read `01/02/2026`.
    pub date_order: Option<DateOrder>,
    /// The time zone of times that have no offset. The default is UTC.
    pub timezone: Option<String>,
}

/// Reads a file, and calls `on_row` with each row and its line number. Returns notes on what it assumed or skipped.
///
/// It may fail with `INVALID_FILE` after some rows have been passed on. The file is read more than once, and memory use
/// does not grow with its size.
pub fn read(
    file: &mut (impl Read + Seek),
    columns: &[Column],
    options: &Options,
    on_row: impl FnMut(u64, Row) -> Result<(), Fault>,
) -> Result<Vec<String>, Fault> {
    let (mut notes, style) = (Vec::new(), cell::Style::new(options)?);
    let encoding = encoding::detect(file, options.encoding.as_deref(), &mut notes)?;
    let mut lines = Lines::new(file, encoding)?;
    let first = lines.first_character()?.ok_or_else(|| Problem::general("the file is empty"))?;
    let columns = header::Columns::new(columns);
    match options.format.unwrap_or(if first == '{' { Format::Jsonl } else { Format::Csv }) {
        Format::Csv => csv::read(lines, &columns, options.delimiter, style, &mut notes, on_row)?,
        Format::Jsonl => jsonl::read(lines, &columns, &style, &mut notes, on_row)?,
    }
    Ok(notes)
}
