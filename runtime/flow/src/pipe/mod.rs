//! Pipes: taps that copy a node's output, or its error, into a table.
//!
//! Snapshots store [`PipeSpec`], so its serialised form is part of the data format.

mod hookup;
pub(crate) mod read;
mod source;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

pub use hookup::Hookup;

/// The path of a whole output.
const WHOLE: &str = ".";

/// A pipe's declaration.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PipeSpec {
    /// Unique in its flow.
    pub id: String,
    /// The node that it taps.
    pub node: String,
    /// Which of the node's endings it takes.
    pub on: PipeOn,
    /// Where its rows go.
    pub table: String,
    /// For each column, a dotted path in the output or the error.
    pub map: IndexMap<String, String>,
    /// Values that every row gets.
    #[serde(rename = "static")]
    pub fixed: Map<String, Value>,
    /// A pipe that is not writes nothing.
    pub enabled: bool,
}

/// Which of a node's endings a pipe takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PipeOn {
    /// Its output.
    Success,
    /// The error of each attempt that fails.
    Failure,
    /// Both.
    Any,
}

impl PipeSpec {
    /// Whether it takes this ending of this node.
    pub fn takes(&self, node: &str, succeeded: bool) -> bool {
        self.enabled && self.node == node && self.on != if succeeded { PipeOn::Failure } else { PipeOn::Success }
    }

    /// The row for an output or an error. A path that finds nothing leaves its column out, so its default applies.
    pub fn row(&self, source: &Value) -> Value {
        let mapped = self.map.iter().filter_map(|(column, path)| Some((column, follow(source, path)?)));
        mapped.chain(&self.fixed).map(|(column, value)| (column.clone(), value.clone())).collect()
    }
}

fn segments(path: &str) -> impl Iterator<Item = &str> {
    path.split('.').filter(move |_| path != WHOLE)
}

fn follow<'a>(source: &'a Value, path: &str) -> Option<&'a Value> {
    let step = |value: &'a Value, segment: &str| match value {
        Value::Array(items) => items.get(segment.parse::<usize>().ok()?),
        other => other.get(segment),
    };
    segments(path).try_fold(source, step).filter(|value| !value.is_null())
}
