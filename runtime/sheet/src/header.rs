//! Which of the table's columns a file's names stand for.

use std::collections::HashMap;

use runnel_flow::ColumnType;
use runnel_types::did_you_mean;
use unicode_normalization::UnicodeNormalization;

use crate::problem::quoted;
use crate::{Column, ID, text};

/// An export has these beside the table's own columns. An import keeps the first, and the table sets the others.
const KEPT: [&str; 2] = [ID, "_execution_id"];
const DERIVED: [&str; 3] = ["_created_at", "_updated_at", "_deleted_at"];

/// What a name in a file means.
#[derive(Clone, Copy)]
pub(crate) enum Meaning<'a> {
    Column(&'a Column),
    Derived,
    Unknown,
}

/// The columns that a file may fill.
pub(crate) struct Columns {
    all: Vec<Column>,
    exact: HashMap<String, usize>,
    /// `None` where two columns differ only in spelling.
    loose: HashMap<String, Option<usize>>,
}

impl Columns {
    pub(crate) fn new(columns: &[Column]) -> Self {
        let mut all = columns.to_vec();
        all.extend(KEPT.map(|name| Column { name: name.into(), kind: ColumnType::String }));
        let mut loose = HashMap::new();
        for (index, column) in all.iter().enumerate() {
            loose.entry(fold(&column.name)).and_modify(|taken| *taken = None).or_insert(Some(index));
        }
        let exact = all.iter().enumerate().map(|(index, column)| (column.name.clone(), index)).collect();
        Self { all, exact, loose }
    }

    pub(crate) fn meaning(&self, name: &str) -> Meaning<'_> {
        let found = self.exact.get(name).copied().or_else(|| *self.loose.get(&fold(&text::read(name)))?);
        match found {
            Some(index) => Meaning::Column(&self.all[index]),
            None if DERIVED.iter().any(|derived| fold(derived) == fold(name)) => Meaning::Derived,
            None => Meaning::Unknown,
        }
    }

    /// Judges a name that is no column's: a note that it is left out, or an error if it is likely a slip for a column
    /// that the file lacks.
    pub(crate) fn stranger(&self, name: &str, is_given: impl Fn(&str) -> bool) -> Result<String, String> {
        let lacking = self.names().filter(|column| !is_given(column));
        match did_you_mean(name.trim(), lacking) {
            Some(close) => Err(format!("the table has no column {}; did you mean `{close}`?", quoted(name))),
            None => Ok(format!("The table has no column {}, so it was left out.", quoted(name))),
        }
    }

    /// The table's own columns.
    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.all.iter().map(|column| column.name.as_str()).filter(|name| !KEPT.contains(name))
    }
}

/// Makes `Unit Price`, `unitPrice` and `unit_price` the same. A leading `_` counts, since `id` is not `_id`.
fn fold(name: &str) -> String {
    let letters = name.nfkc().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase);
    name.trim().starts_with('_').then_some('_').into_iter().chain(letters).collect()
}
