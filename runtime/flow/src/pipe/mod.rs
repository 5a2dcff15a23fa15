//! Pipes, which copy a node's output or its error into a table.
//!
//! Snapshots store [`PipeSpec`], so its serialised form is part of the data format.

mod binding;
pub(crate) mod read;
pub(crate) mod source;

use indexmap::IndexMap;
use runnel_types::Json;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

pub use binding::PipeBinding;

/// The path that selects the whole output.
const WHOLE_OUTPUT: &str = ".";

/// A pipe's declaration.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PipeSpec {
    /// The pipe's id, which is unique in its flow.
    pub id: String,
    /// The id of the node whose output or error is copied.
    pub node: String,
    /// The outcomes of the node that write a row.
    pub on: PipeOn,
    /// The table that the rows are written to.
    pub table: String,
    /// For each column, a dotted path in the output or the error.
    pub map: IndexMap<String, String>,
    /// Values that every row gets.
    #[serde(rename = "static")]
    pub fixed: Map<String, Value>,
    /// Whether the pipe is on. A disabled pipe writes nothing.
    pub enabled: bool,
}

/// The outcomes of a node for which a pipe writes a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PipeOn {
    /// The pipe copies the node's output.
    Success,
    /// The pipe copies the error of each attempt that fails.
    Failure,
    /// The pipe copies both outputs and errors.
    Any,
}

impl PipeSpec {
    /// Returns whether the pipe writes a row for this outcome of this node.
    pub fn matches(&self, node: &str, succeeded: bool) -> bool {
        self.enabled && self.node == node && self.on != if succeeded { PipeOn::Failure } else { PipeOn::Success }
    }

    /// Builds the row for an output or an error. A path that finds nothing leaves its column out, so the column's
    /// default applies.
    pub fn row(&self, source: &Json) -> Value {
        let mapped = self.map.iter().filter_map(|(column, path)| Some((column.clone(), follow(source, path)?)));
        mapped.chain(self.fixed.clone()).collect()
    }
}

fn segments(path: &str) -> impl Iterator<Item = &str> {
    path.split('.').filter(move |_| path != WHOLE_OUTPUT)
}

fn follow(source: &Json, path: &str) -> Option<Value> {
    let found = segments(path).try_fold(source.clone(), |value, segment| value.step(segment))?;
    (!found.is_null()).then(|| found.to_value())
}
