//! Whether a pipe fits its table.

use runnel_types::{Code, excerpt, hint};

use crate::table::Features;
use crate::{ColumnSpec, ColumnType, Diagnostic};

/// What a pipe asks of its table. The table may be declared in another file, or exist only on the server, so this
/// keeps the places that a mistake would be reported at.
#[derive(Clone, Debug, PartialEq)]
pub struct Hookup {
    /// The table's name.
    pub table: String,
    pub(super) pipe: String,
    pub(super) place: Diagnostic,
    pub(super) feeds: Vec<Feed>,
}

/// A column that a pipe fills.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Feed {
    pub column: String,
    pub place: Diagnostic,
    /// For each ending whose type is known, the JSON Schema types that the value may have.
    pub types: Vec<Vec<String>>,
    /// An ending that the pipe takes and that never has the value.
    pub lacking_on: Option<&'static str>,
}

impl Hookup {
    /// The mistake that there is no such table among `known`.
    pub fn missing_table<'a>(&self, known: impl IntoIterator<Item = &'a str>) -> Diagnostic {
        let help = hint(&self.table, known).or_else(|| Some("declare it under `tables`".to_owned()));
        let problem = format!("there is no table `{}`", excerpt(&self.table));
        self.mistake(&self.place, Code::TABLE_NOT_FOUND, &problem, help)
    }

    /// Every way in which the pipe does not fit a table with these columns.
    pub fn check(&self, columns: &[ColumnSpec], features: &Features) -> Vec<Diagnostic> {
        let mut mistakes: Vec<_> = self.feeds.iter().filter_map(|feed| self.check_feed(feed, columns)).collect();
        let is_state = |name: &str| features.states.as_ref().is_some_and(|states| states.column == name);
        let needed = |column: &&ColumnSpec| {
            column.required && column.default.is_none() && column.computed.is_none() && !is_state(&column.name)
        };
        for ColumnSpec { name, .. } in columns.iter().filter(needed) {
            let (place, cause, help) = match self.feeds.iter().find(|feed| feed.column == *name) {
                None => (&self.place, "gives it no value".to_owned(), "add it to `map` or `static`"),
                Some(Feed { place, lacking_on: Some(ending), .. }) => {
                    (place, format!("has no value for it on {ending}"), "map a value that is always there")
                }
                Some(_) => continue,
            };
            let problem = format!("the column `{name}` of `{}` is required, and the pipe {cause}", self.table);
            mistakes.push(self.mistake(place, Code::MISSING_REQUIRED, &problem, Some(help.to_owned())));
        }
        mistakes
    }

    fn check_feed(&self, feed: &Feed, columns: &[ColumnSpec]) -> Option<Diagnostic> {
        let Some(column) = columns.iter().find(|column| column.name == feed.column) else {
            let problem = format!("the table `{}` has no column `{}`", self.table, excerpt(&feed.column));
            let help = hint(&feed.column, columns.iter().map(|column| column.name.as_str()));
            return Some(self.mistake(&feed.place, Code::COLUMN_NOT_FOUND, &problem, help));
        };
        let unfit = feed.types.iter().find(|types| !types.iter().any(|given| may_fit(given, column.kind)))?;
        let problem =
            format!("the column `{}` has type {}, but is given {}", column.name, column.kind, unfit.join(" or "));
        let help = "change the column's type; `json` takes any value".to_owned();
        Some(self.mistake(&feed.place, Code::TYPE_MISMATCH, &problem, Some(help)))
    }

    fn mistake(&self, place: &Diagnostic, code: Code, problem: &str, help: Option<String>) -> Diagnostic {
        Diagnostic { code: code.into(), message: format!("pipe `{}`: {problem}", self.pipe), help, ..place.clone() }
    }
}

/// Whether some value of a JSON Schema type fits the column. Each row is checked again when it is written.
fn may_fit(given: &str, kind: ColumnType) -> bool {
    match kind {
        ColumnType::Json => true,
        ColumnType::String | ColumnType::Date | ColumnType::Uuid => given == "string",
        ColumnType::Boolean => given == "boolean",
        ColumnType::Number | ColumnType::Int => matches!(given, "number" | "integer"),
        ColumnType::Decimal | ColumnType::Datetime => matches!(given, "number" | "integer" | "string"),
    }
}
