//! A checked flow, as a deployment stores it.
//!
//! Everything that the node types said at deploy is written down here, so a snapshot runs without a catalogue.
//! The serialised form is part of the data format, and its digest decides whether a deploy changed anything: a new
//! field must be left out when it has its default.

use std::collections::{BTreeMap, BTreeSet};

use runnel_expr::Reading;
use runnel_types::format_duration;
use runnel_types::packed::{self, UnpackError};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use sha2::{Digest, Sha256};

use crate::{FailureHandler, Grants, PipeSpec, TableSpec, TriggerSpec};

const FORMAT_VERSION: u8 = 1;

/// One immutable version of a flow.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    #[serde(rename = "flow")]
    pub(crate) name: String,
    pub(crate) variables: Map<String, Value>,
    pub(crate) env: Vec<String>,
    pub(crate) secrets: Vec<String>,
    pub(crate) tables: Vec<TableSpec>,
    pub(crate) triggers: Vec<TriggerSpec>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) on_failure: Option<FailureHandler>,
    pub(crate) nodes: Vec<NodeDefinition>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) pipes: Vec<PipeSpec>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct NodeDefinition {
    pub id: String,
    /// With the edge from the node above spelt out.
    pub after: Vec<Source>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub join: Join,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub when: Option<Value>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub timeout_ms: Option<i64>,
    pub work: WorkDefinition,
}

/// Where an edge comes from.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Source {
    /// `None` is `start`.
    pub node: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub port: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum WorkDefinition {
    Call(Box<CallDefinition>),
    Loop(LoopDefinition),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct CallDefinition {
    #[serde(rename = "use")]
    pub node_type: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub component: Option<String>,
    pub with: Value,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub readings: BTreeMap<String, Reading>,
    /// `None` if an expression decides them.
    pub ports: Option<Vec<String>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub allow: Option<Grants>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retry: Option<Retry>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct LoopDefinition {
    pub passes: Passes<Value>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub break_if: Option<Value>,
    pub on_error: OnError,
    pub concurrency: u32,
    pub nodes: Vec<NodeDefinition>,
}

/// When a node with several edges runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Join {
    /// When all are settled, and at least one was taken.
    #[default]
    All,
    /// When the first is taken.
    First,
}

/// What decides a loop's passes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Passes<E> {
    /// One for each item of a list or entry of an object.
    ForEach(E),
    /// A number.
    Repeat(E),
    /// A condition, tested before each.
    While(E),
}

/// What a loop does when a pass fails.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OnError {
    /// It fails too.
    #[default]
    Fail,
    /// It goes on.
    Ignore,
    /// It starts no more passes, and succeeds.
    Break,
}

/// How a failed node is tried again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retry {
    /// Counts the first.
    pub attempts: u32,
    /// The pause after the first attempt. Each later one is twice as long.
    pub backoff_ms: i64,
    /// The longest pause, unless the node itself asks for more.
    pub max_backoff_ms: i64,
    /// The error codes worth another attempt; empty means all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub on: Vec<String>,
}

impl Retry {
    /// As a file would spell it.
    pub fn to_json(&self) -> Value {
        let [backoff, most] =
            [self.backoff_ms, self.max_backoff_ms].map(|millis| format_duration(millis.unsigned_abs()));
        serde_json::json!({ "attempts": self.attempts, "backoff": backoff, "max_backoff": most, "on": self.on })
    }

    /// Fills in what was left out: three attempts, the first pause a second long.
    pub fn with_defaults(
        attempts: Option<u32>,
        backoff: Option<u64>,
        max_backoff: Option<u64>,
        on: Vec<String>,
    ) -> Self {
        /// Without a cap, doubling would soon put days between attempts.
        const DEFAULT_MAX_BACKOFF_MS: i64 = 300_000;
        let signed = |millis: u64| i64::try_from(millis).unwrap_or(i64::MAX);
        let backoff_ms = backoff.map_or(1000, signed);
        let max_backoff_ms = max_backoff.map_or(DEFAULT_MAX_BACKOFF_MS.max(backoff_ms), signed);
        Self { attempts: attempts.unwrap_or(3), backoff_ms, max_backoff_ms, on }
    }
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Snapshot {
    /// The flow's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The defaults of `vars`.
    pub fn variables(&self) -> &Map<String, Value> {
        &self.variables
    }

    /// The names under `env`, sorted.
    pub fn env(&self) -> &[String] {
        &self.env
    }

    /// The names of the secrets that its expressions use, sorted.
    pub fn secrets(&self) -> &[String] {
        &self.secrets
    }

    /// The tables that the flow's own file declares.
    pub fn tables(&self) -> &[TableSpec] {
        &self.tables
    }

    /// Its triggers, in the order of the file.
    pub fn triggers(&self) -> &[TriggerSpec] {
        &self.triggers
    }

    /// The flow to run when a run of this one fails.
    pub fn on_failure(&self) -> Option<&FailureHandler> {
        self.on_failure.as_ref()
    }

    /// Its pipes, in the order of the file.
    pub fn pipes(&self) -> &[PipeSpec] {
        &self.pipes
    }

    /// The digests of the custom components that its nodes use, sorted.
    pub fn components(&self) -> Vec<String> {
        BTreeSet::from_iter(self.calls().filter_map(|call| call.component.clone())).into_iter().collect()
    }

    /// The built-in node types that its nodes use.
    pub fn builtin_types(&self) -> BTreeSet<&str> {
        self.calls().filter(|call| call.component.is_none()).map(|call| call.node_type.as_str()).collect()
    }

    fn calls(&self) -> impl Iterator<Item = &CallDefinition> {
        let (mut calls, mut unseen) = (Vec::new(), Vec::from_iter(&self.nodes));
        while let Some(node) = unseen.pop() {
            match &node.work {
                WorkDefinition::Call(call) => calls.push(&**call),
                WorkDefinition::Loop(body) => unseen.extend(&body.nodes),
            }
        }
        calls.into_iter()
    }

    /// A SHA-256 in hex. Comments, layout, the file's name and the choice of YAML or JSON do not change it.
    pub fn digest(&self) -> String {
        hex::encode(Sha256::digest(self.to_json().to_string()))
    }

    /// The stored form.
    pub fn encode(&self) -> Vec<u8> {
        packed::pack_json(FORMAT_VERSION, self)
    }

    /// Reads the stored form.
    pub fn decode(bytes: &[u8]) -> Result<Self, UnpackError> {
        packed::unpack_json(FORMAT_VERSION, bytes)
    }

    /// All of it, for people and programs to look at.
    pub fn to_json(&self) -> Value {
        serde_json::to_value(self).expect("a snapshot has only text keys, so it always serialises")
    }
}
