//! What a table may do besides holding rows.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Limits, is_default};

/// The optional features of a table. By default it has none.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Features {
    /// Whether a deleted row is kept out of sight, to be restored.
    #[serde(skip_serializing_if = "is_default")]
    pub soft_delete: bool,
    /// Whether every change is recorded.
    #[serde(skip_serializing_if = "is_default")]
    pub audit: bool,
    /// Indexes, besides those that columns and relations bring.
    #[serde(skip_serializing_if = "is_default")]
    pub indexes: Vec<IndexSpec>,
    /// In the order in which they run.
    #[serde(skip_serializing_if = "is_default")]
    pub rules: Vec<Rule>,
    /// The state machine.
    #[serde(skip_serializing_if = "is_default")]
    pub states: Option<States>,
    /// By the name under which rows include them.
    #[serde(skip_serializing_if = "is_default")]
    pub relations: IndexMap<String, Relation>,
    /// What keys may do. Without it, every key of the tenant may do anything with the rows.
    #[serde(skip_serializing_if = "is_default")]
    pub permissions: Option<Vec<Permission>>,
    /// Who is told of changes to its rows, or asked first.
    #[serde(with = "crate::reaction::as_in_a_file", skip_serializing_if = "is_default")]
    pub webhooks: Vec<crate::RowWebhook>,
}

/// An index on one or several columns.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct IndexSpec {
    /// Their names.
    pub columns: Vec<String>,
    /// Whether no two rows may agree in all of them.
    #[serde(default, skip_serializing_if = "is_default")]
    pub unique: bool,
}

/// A rule has one of `check`, `computed` and `limits`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Rule {
    /// When it runs.
    pub hook: Hook,
    /// The column that it bounds, computes or blames.
    #[serde(skip_serializing_if = "is_default")]
    pub field: Option<String>,
    /// An expression that must be true.
    #[serde(skip_serializing_if = "is_default")]
    pub check: Option<String>,
    /// An expression that gives the field's value.
    #[serde(skip_serializing_if = "is_default")]
    pub computed: Option<String>,
    /// Bounds on the field.
    #[serde(flatten)]
    pub limits: Limits,
    /// What a violation says.
    #[serde(skip_serializing_if = "is_default")]
    pub message: Option<String>,
    /// Lower ones run first.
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

/// The values that a column may take, and the ways between them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct States {
    /// The column's name.
    pub column: String,
    /// The state of a new row.
    pub initial: String,
    /// The first that fits both ends decides.
    pub transitions: Vec<Transition>,
}

impl States {
    /// Whether a row can be in this state.
    pub fn knows(&self, state: &str) -> bool {
        self.initial == state || self.transitions.iter().any(|way| way.to == state || way.leaves(state))
    }
}

/// A way from some states to another.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Transition {
    /// Where it may start.
    pub from: Vec<String>,
    /// Where it ends.
    pub to: String,
    /// An expression that must be true.
    #[serde(skip_serializing_if = "is_default")]
    pub guard: Option<String>,
    /// A key needs one of these, if there are any.
    #[serde(skip_serializing_if = "is_default")]
    pub roles: Vec<String>,
    /// Values for other columns. Text may hold expressions.
    #[serde(skip_serializing_if = "is_default")]
    pub set: Map<String, Value>,
    /// Rows to add.
    #[serde(skip_serializing_if = "is_default")]
    pub create: Vec<NewRow>,
}

impl Transition {
    /// Whether it may start in this state.
    pub fn leaves(&self, state: &str) -> bool {
        self.from.iter().any(|from| from == state)
    }
}

/// A row that a transition adds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NewRow {
    /// Its table.
    pub table: String,
    /// Its values. Text may hold expressions.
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
    /// The column that holds this row's id: in the other table, or else in the one that joins them.
    pub key: String,
    /// The join table of a many-to-many relation.
    #[serde(flatten)]
    pub through: Option<Through>,
    /// What deleting this row does to the others.
    pub on_delete: OnDelete,
    /// The mode of a nested write that names none.
    pub write_mode: WriteMode,
}

impl Relation {
    /// The table that has the column [`key`](Self::key).
    pub fn holder(&self) -> &str {
        self.through.as_ref().map_or(&self.table, |through| &through.table)
    }
}

/// The table whose rows are the pairs of a many-to-many relation.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Through {
    /// Its name.
    #[serde(rename = "through")]
    pub table: String,
    /// Its column that holds the other row's id.
    pub target_key: String,
}

/// How many rows are on either side of a relation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RelationKind {
    /// A row has at most one other.
    OneToOne,
    /// A row has any number of others.
    OneToMany,
    /// Rows are paired freely.
    ManyToMany,
}

/// What deleting a row does to those that belong to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OnDelete {
    /// They are deleted too.
    Cascade,
    /// They lose their key.
    SetNull,
    /// The row cannot be deleted while it has any.
    Restrict,
    /// The pairs are deleted, and the other rows stay.
    Detach,
}

/// What a nested write does with the related rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum WriteMode {
    /// Adds, updates and deletes those that it names.
    #[default]
    Diff,
    /// Also deletes those that it does not name.
    Replace,
    /// Only adds.
    Append,
}

/// Lets keys with some roles do some things with some rows.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Permission {
    /// A key needs one of these.
    pub roles: Vec<String>,
    /// What it may do.
    pub actions: Vec<Action>,
    /// Filters that a row must pass, such as `total.lt: 100`. Text may hold expressions over `user`.
    #[serde(rename = "where", default, skip_serializing_if = "is_default")]
    pub conditions: Map<String, Value>,
}

/// Something that can be done with a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    /// Seeing it.
    Read,
    /// Adding it.
    Create,
    /// Changing it.
    Update,
    /// Deleting or restoring it.
    Delete,
}

impl Action {
    /// Every action.
    pub const ALL: [Self; 4] = [Self::Read, Self::Create, Self::Update, Self::Delete];

    /// The action as files spell it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Create => "create",
            Self::Update => "update",
            Self::Delete => "delete",
        }
    }
}
