//! The optional features of a table, such as rules, a state machine, relations and permissions.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Limits, is_default};

/// The optional features of a table. By default it has none.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Features {
    /// Whether a deleted row is only hidden, so that it can be restored.
    #[serde(skip_serializing_if = "is_default")]
    pub soft_delete: bool,
    /// Whether every change is recorded.
    #[serde(skip_serializing_if = "is_default")]
    pub audit: bool,
    /// The indexes, apart from those that columns and relations create.
    #[serde(skip_serializing_if = "is_default")]
    pub indexes: Vec<IndexSpec>,
    /// The rules, in the order in which they run.
    #[serde(skip_serializing_if = "is_default")]
    pub rules: Vec<Rule>,
    /// The state machine.
    #[serde(skip_serializing_if = "is_default")]
    pub states: Option<States>,
    /// The relations, by the name under which a row includes its related rows.
    #[serde(skip_serializing_if = "is_default")]
    pub relations: IndexMap<String, Relation>,
    /// What API keys may do with the rows. With `None`, every key of the tenant may do anything.
    #[serde(skip_serializing_if = "is_default")]
    pub permissions: Option<Vec<Permission>>,
    /// The webhooks that are notified of row changes, or that must accept a change first.
    #[serde(with = "crate::reaction::file_syntax", skip_serializing_if = "is_default")]
    pub webhooks: Vec<crate::RowWebhook>,
}

/// An index on one or several columns.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct IndexSpec {
    /// The names of the indexed columns.
    pub columns: Vec<String>,
    /// Whether no two rows may have the same values in all of these columns.
    #[serde(default, skip_serializing_if = "is_default")]
    pub unique: bool,
}

/// A rule that runs when a row is written or deleted. It has exactly one of `check`, `computed` and `limits`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Rule {
    /// The point in a write at which the rule runs.
    pub hook: Hook,
    /// The column that the rule constrains or computes, or that a failed `check` is reported for.
    #[serde(skip_serializing_if = "is_default")]
    pub field: Option<String>,
    /// An expression that must be true.
    #[serde(skip_serializing_if = "is_default")]
    pub check: Option<String>,
    /// An expression that gives the field's value.
    #[serde(skip_serializing_if = "is_default")]
    pub computed: Option<String>,
    /// The constraints on the field's value.
    #[serde(flatten)]
    pub limits: Limits,
    /// The message to report when the rule is violated.
    #[serde(skip_serializing_if = "is_default")]
    pub message: Option<String>,
    /// The rule's place in the order. Rules with a lower number run first.
    #[serde(skip_serializing_if = "is_default")]
    pub priority: i64,
    /// Whether a violation keeps the later rules from running.
    #[serde(skip_serializing_if = "is_default")]
    pub stop_on_fail: bool,
}

/// When a rule runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Hook {
    /// Before a row is created or updated.
    #[default]
    BeforeWrite,
    /// After the row and its nested rows are written, in the same transaction.
    AfterWrite,
    /// Before a row is deleted.
    BeforeDelete,
}

/// A state machine: the values that a column may take, and the transitions between them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct States {
    /// The column's name.
    pub column: String,
    /// The state of a new row.
    pub initial: String,
    /// The allowed transitions. The first that matches both the old and the new state applies.
    pub transitions: Vec<Transition>,
}

impl States {
    /// Returns whether a row can be in this state.
    pub fn has_state(&self, state: &str) -> bool {
        self.initial == state
            || self.transitions.iter().any(|transition| transition.to == state || transition.starts_from(state))
    }
}

/// A transition from any of several states to another state.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Transition {
    /// The states in which the transition may start.
    pub from: Vec<String>,
    /// The state in which the transition ends.
    pub to: String,
    /// An expression that must be true for the transition to be allowed.
    #[serde(skip_serializing_if = "is_default")]
    pub guard: Option<String>,
    /// The roles of which an API key needs one. If the list is empty, no role is needed.
    #[serde(skip_serializing_if = "is_default")]
    pub roles: Vec<String>,
    /// The values that the transition sets in other columns. Text may contain expressions.
    #[serde(skip_serializing_if = "is_default")]
    pub set: Map<String, Value>,
    /// The rows that the transition inserts.
    #[serde(skip_serializing_if = "is_default")]
    pub create: Vec<NewRow>,
}

impl Transition {
    /// Returns whether the transition may start in this state.
    pub fn starts_from(&self, state: &str) -> bool {
        self.from.iter().any(|from| from == state)
    }
}

/// A row that a transition adds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NewRow {
    /// The table to insert the row into.
    pub table: String,
    /// The row's values. Text may contain expressions.
    pub row: Map<String, Value>,
}

/// The rows of another table that belong to a row of this one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Relation {
    /// How many rows are on either side.
    #[serde(rename = "type")]
    pub kind: RelationKind,
    /// The other table.
    pub table: String,
    /// The column that holds this row's id. It is in the join table if there is one, and otherwise in the other table.
    pub key: String,
    /// The join table of a many-to-many relation.
    #[serde(flatten)]
    pub through: Option<Through>,
    /// What deleting this row does to its related rows.
    pub on_delete: OnDelete,
    /// The mode of a nested write that does not specify one.
    pub write_mode: WriteMode,
}

impl Relation {
    /// Returns the name of the table that has the column [`key`](Self::key).
    pub fn key_table(&self) -> &str {
        self.through.as_ref().map_or(&self.table, |through| &through.table)
    }
}

/// The table whose rows are the pairs of a many-to-many relation.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Through {
    /// The name of the join table.
    #[serde(rename = "through")]
    pub table: String,
    /// The column of the join table that holds the other row's id.
    pub target_key: String,
}

/// How many rows are on either side of a relation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RelationKind {
    /// A row has at most one related row.
    OneToOne,
    /// A row has any number of related rows.
    OneToMany,
    /// Rows on both sides have any number of related rows, through a join table.
    ManyToMany,
}

/// What deleting a row does to its related rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OnDelete {
    /// The related rows are deleted too.
    Cascade,
    /// The key of each related row is set to null.
    SetNull,
    /// The row cannot be deleted while it has related rows.
    Restrict,
    /// The rows of the join table are deleted, and the related rows stay.
    Detach,
}

/// What a nested write does with the related rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum WriteMode {
    /// The write adds, updates and deletes only the rows that it names.
    #[default]
    Diff,
    /// The write also deletes the related rows that it does not name.
    Replace,
    /// The write only adds rows.
    Append,
}

/// Allows API keys with certain roles to perform certain actions on the rows that match its conditions.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Permission {
    /// The roles of which a key needs one.
    pub roles: Vec<String>,
    /// The actions that the key may perform.
    pub actions: Vec<Action>,
    /// Filters that a row must pass, such as `total.lt: 100`. Text may hold expressions over `user`.
    #[serde(rename = "where", default, skip_serializing_if = "is_default")]
    pub conditions: Map<String, Value>,
}

/// Something that can be done with a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    /// Reading a row.
    Read,
    /// Inserting a row.
    Create,
    /// Updating a row.
    Update,
    /// Deleting or restoring a row.
    Delete,
}

impl Action {
    /// Every action.
    pub const ALL: [Self; 4] = [Self::Read, Self::Create, Self::Update, Self::Delete];

    /// Returns the action's name, as files write it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Create => "create",
            Self::Update => "update",
            Self::Delete => "delete",
        }
    }
}
