//! Rows to and from CSV and JSON Lines.
//!
//! A file is read in the form that a spreadsheet or a person gave it. What it leaves ambiguous is never guessed: the
//! error names the line, the column and the option that settles it.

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
    /// Its name.
    pub name: String,
    /// What it holds.
    pub kind: ColumnType,
}

/// A kind of file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    /// A header, and then a record a row.
    #[default]
    Csv,
    /// One object a line.
    Jsonl,
}

/// What the person knows about a file. Whatever is left out is told from the file.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// The kind of file.
    pub format: Option<Format>,
    /// A label such as `windows-1250`. A byte order mark overrides it.
    pub encoding: Option<String>,
    /// What separates cells.
    pub delimiter: Option<char>,
    /// `.` or `,`.
    pub decimal: Option<char>,
    /// How to read `01/02/2026`.
    pub date_order: Option<DateOrder>,
    /// The zone of times that name none. Defaults to UTC.
    pub timezone: Option<String>,
}

/// Reads a file, and hands each row to `take` with its line. Gives notes on what it assumed or passed over.
///
/// Fails with `INVALID_FILE`, possibly after rows have been handed over. The file is read more than once, and memory
/// does not grow with it.
pub fn read(
    file: &mut (impl Read + Seek),
    columns: &[Column],
    options: &Options,
    take: impl FnMut(u64, Row) -> Result<(), Fault>,
) -> Result<Vec<String>, Fault> {
    let (mut notes, style) = (Vec::new(), cell::Style::new(options)?);
    let encoding = encoding::detect(file, options.encoding.as_deref(), &mut notes)?;
    let mut lines = Lines::new(file, encoding)?;
    let first = lines.first_character()?.ok_or_else(|| Problem::general("the file is empty"))?;
    let columns = header::Columns::new(columns);
    match options.format.unwrap_or(if first == '{' { Format::Jsonl } else { Format::Csv }) {
        Format::Csv => csv::read(lines, &columns, options.delimiter, style, &mut notes, take)?,
        Format::Jsonl => jsonl::read(lines, &columns, &style, &mut notes, take)?,
    }
    Ok(notes)
}
