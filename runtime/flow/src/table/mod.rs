//! Tables as files and the API declare them.

pub(crate) mod read;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Diagnostic;
use crate::document::{Item, Report, Span};

/// A table's declaration.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TableSpec {
    /// What nodes and the API call it.
    pub name: String,
    /// In the order of the declaration.
    pub columns: Vec<ColumnSpec>,
}

/// A column's declaration.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ColumnSpec {
    /// Its key in a row.
    pub name: String,
    /// What it holds.
    #[serde(rename = "type")]
    pub kind: ColumnType,
    /// Whether every row needs a value.
    #[serde(default)]
    pub required: bool,
    /// Whether no two rows may share a value.
    #[serde(default)]
    pub unique: bool,
}

/// What a column holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ColumnType {
    /// Text.
    String,
    /// Any number.
    Number,
    /// A signed 64-bit integer.
    Int,
    /// True or false.
    Boolean,
    /// A point in time.
    Datetime,
    /// Any JSON value.
    Json,
}

impl ColumnType {
    /// Every type.
    pub const ALL: [Self; 6] = [Self::String, Self::Number, Self::Int, Self::Boolean, Self::Datetime, Self::Json];

    /// The type as files spell it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::Number => "number",
            Self::Int => "int",
            Self::Boolean => "boolean",
            Self::Datetime => "datetime",
            Self::Json => "json",
        }
    }
}

impl std::fmt::Display for ColumnType {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(self.as_str())
    }
}

impl TableSpec {
    /// Reads `{"columns": {NAME: COLUMN, ...}}` with the checks of a file.
    pub fn from_json(name: &str, definition: &Value) -> Result<Self, Vec<Diagnostic>> {
        let item = Item::from_json(definition);
        Report::detached(|report| Some(read::table(name, Span::default(), &item, report)?.spec))
    }
}

impl ColumnSpec {
    /// Reads a type's name, or `{"type", "required", "unique"}`, with the checks of a file.
    pub fn from_json(name: &str, definition: &Value) -> Result<Self, Vec<Diagnostic>> {
        Report::detached(|report| read::column(name, Span::default(), &Item::from_json(definition), report))
    }
}
