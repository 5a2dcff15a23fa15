//! Tables as files and the API declare them. Their serialised form is part of the data format.

mod column;
mod features;
mod formula;
pub(crate) mod read;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Diagnostic;
use crate::document::{Item, Report, Span};
pub use column::{ColumnSpec, ColumnType, Limits, MAX_DECIMAL_PLACES, Pattern};
pub use features::{
    Action, Features, Hook, IndexSpec, NewRow, OnDelete, Permission, Relation, RelationKind, Rule, States, Through,
    Transition, WriteMode,
};
pub use formula::Formula;

/// A table's declaration.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TableSpec {
    /// What nodes and the API call it.
    pub name: String,
    /// In the order of the declaration.
    pub columns: Vec<ColumnSpec>,
    /// What it does besides holding rows.
    #[serde(flatten)]
    pub features: Features,
    /// Which files of a project declared what. If empty, a tables file declared it all.
    #[serde(skip)]
    pub sources: Vec<Source>,
}

/// What one source declares of a table. A column or feature lasts for as long as any source declares it, so flows that
/// are deployed apart can share a table.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Source {
    /// The flow whose file it is. All tables files count as one source, without a flow.
    pub flow: Option<String>,
    /// The names of its columns.
    pub columns: Vec<String>,
    /// Whether it declares the table's features.
    pub has_features: bool,
}

impl TableSpec {
    /// Reads what a file has under a table's name, with the same checks.
    pub fn from_json(name: &str, definition: &Value) -> Result<Self, Vec<Diagnostic>> {
        let item = Item::from_json(definition);
        Report::detached(|report| Some(read::table(name, Span::default(), &item, report)?.spec))
    }

    /// This declaration as the source `flow`.
    pub fn as_source(&self, flow: Option<&str>) -> Source {
        Source {
            flow: flow.map(str::to_owned),
            columns: self.columns.iter().map(|column| column.name.clone()).collect(),
            has_features: self.features != Features::default(),
        }
    }
}

impl ColumnSpec {
    /// Reads what a file has under a column's name, with the same checks.
    pub fn from_json(name: &str, definition: &Value) -> Result<Self, Vec<Diagnostic>> {
        let item = Item::from_json(definition);
        Report::detached(|report| read::column(name, Span::default(), &item, &read::Names::unchecked(), report))
    }
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
