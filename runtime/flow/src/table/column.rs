//! A column: its type, and what its values must be.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::is_default;

/// The digits that a decimal may have after its point.
pub const MAX_DECIMAL_PLACES: u32 = 18;

/// A pattern is compiled on the tenant's writer, and matched in time proportional to this.
const MAX_PATTERN_BYTES: usize = 2 << 20;

/// A column's declaration.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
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
    /// Whether it has an index of its own.
    #[serde(default, skip_serializing_if = "is_default")]
    pub index: bool,
    /// The places of a decimal.
    #[serde(default, skip_serializing_if = "is_default")]
    pub precision: Option<u32>,
    /// What a new row gets if it leaves the column out. Text may hold expressions.
    #[serde(default, skip_serializing_if = "is_default")]
    pub default: Option<Value>,
    /// An expression that gives the value on every write.
    #[serde(default, skip_serializing_if = "is_default")]
    pub computed: Option<String>,
    /// Its earlier name.
    #[serde(default, skip_serializing_if = "is_default")]
    pub was: Option<String>,
    /// What its values must be, besides of the type.
    #[serde(flatten)]
    pub limits: Limits,
}

/// Bounds on one value. Null passes them all.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Limits {
    /// The only values allowed.
    #[serde(rename = "enum", skip_serializing_if = "is_default")]
    pub choices: Option<Vec<Value>>,
    /// The least value.
    #[serde(skip_serializing_if = "is_default")]
    pub min: Option<Value>,
    /// The greatest value.
    #[serde(skip_serializing_if = "is_default")]
    pub max: Option<Value>,
    /// The fewest characters.
    #[serde(skip_serializing_if = "is_default")]
    pub min_length: Option<u32>,
    /// The most characters.
    #[serde(skip_serializing_if = "is_default")]
    pub max_length: Option<u32>,
    /// A regular expression that must match somewhere in the text.
    #[serde(skip_serializing_if = "is_default")]
    pub pattern: Option<String>,
}

impl Limits {
    /// Whether every value passes.
    pub fn is_empty(&self) -> bool {
        is_default(self)
    }
}

/// A compiled [`Limits::pattern`]. Matching takes time linear in the text.
#[derive(Debug)]
pub struct Pattern(regex::Regex);

impl Pattern {
    /// Compiles it, or says why not.
    pub fn new(source: &str) -> Result<Self, String> {
        let compiled = regex::RegexBuilder::new(source).size_limit(MAX_PATTERN_BYTES).build();
        // The lines before the last draw the pattern.
        let cause = |error: regex::Error| error.to_string().lines().last().unwrap_or_default().replace("error: ", "");
        compiled.map(Self).map_err(cause)
    }

    /// Whether it matches anywhere in `text`.
    pub fn matches(&self, text: &str) -> bool {
        self.0.is_match(text)
    }
}

/// What a column holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ColumnType {
    /// Text.
    #[default]
    String,
    /// Any number.
    Number,
    /// A signed 64-bit integer.
    Int,
    /// An exact decimal number, read as text.
    Decimal,
    /// True or false.
    Boolean,
    /// A point in time.
    Datetime,
    /// A day, as `2026-01-31`.
    Date,
    /// A UUID.
    Uuid,
    /// Any JSON value.
    Json,
}

impl ColumnType {
    /// Every type under its own name, and then the other names that files may use.
    pub const NAMES: [(&str, Self); 13] = [
        ("string", Self::String),
        ("number", Self::Number),
        ("int", Self::Int),
        ("decimal", Self::Decimal),
        ("boolean", Self::Boolean),
        ("datetime", Self::Datetime),
        ("date", Self::Date),
        ("uuid", Self::Uuid),
        ("json", Self::Json),
        ("text", Self::String),
        ("float", Self::Number),
        ("bigint", Self::Int),
        ("timestamp", Self::Datetime),
    ];

    /// The type's own name.
    pub fn as_str(self) -> &'static str {
        Self::NAMES.iter().find(|(_, kind)| *kind == self).map_or("", |(name, _)| name)
    }

    /// Whether its values can be added up.
    pub fn is_numeric(self) -> bool {
        matches!(self, Self::Number | Self::Int | Self::Decimal)
    }
}

impl std::fmt::Display for ColumnType {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(self.as_str())
    }
}
