//! A table, as it is stored in the catalogue and as operations use it.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Mutex, OnceLock, PoisonError};

use runnel_db::Row;
pub(super) use runnel_flow::table::SYSTEM_COLUMNS;
use runnel_flow::table::{Features, OnDelete};
use runnel_flow::{ColumnSpec, ColumnType};
use runnel_types::memory::{MemoryReservation, MemoryScope};
use runnel_types::{Code, Fault, Timestamp, did_you_mean};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use ulid::Ulid;

use super::behaviour::Behaviour;
use super::cell;
use crate::Result;
use crate::encoding::to_text;

/// The memory of a table with its compiled expressions, in multiples of the length of its definition as JSON.
const DEFINITION_FACTOR: usize = 32;
use crate::data::check::excerpt;

/// The system columns, which every table has. They have the same names in SQL.
pub(super) const ID: &str = "_id";
pub(super) const CREATED_AT: &str = "_created_at";
pub(super) const UPDATED_AT: &str = "_updated_at";
/// A row shows this column and `_deleted_at` only when they have a value.
pub(super) const EXECUTION_ID: &str = "_execution_id";
pub(super) const DELETED_AT: &str = "_deleted_at";

/// The files that declare something. Each is a flow's name, or `None` for the tables files.
pub(super) type Sources = BTreeSet<Option<String>>;

/// What the catalogue stores about a table. Its serialised form is part of the data format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Definition {
    /// The visible columns, in the order in which they are declared.
    pub columns: Vec<Column>,
    /// The columns that were removed. Their values are kept, and reappear if the same name is declared again.
    pub hidden: Vec<Column>,
    /// How many columns have ever been created. The next column's SQL name is derived from this count.
    pub columns_made: usize,
    pub features: Features,
    pub features_by: Sources,
    /// The indexes that exist.
    pub indexes: Vec<Index>,
    /// The columns that refer to this table. They are derived from the relations of all tables.
    pub dependents: Vec<Dependent>,
    /// Whether a row was ever soft-deleted. Until then no statement needs to leave such rows out.
    pub keeps_deleted: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Column {
    pub id: Ulid,
    pub sql_name: String,
    pub spec: ColumnSpec,
    /// The files that declare the column. It is empty if the column was added through the API.
    pub declared_by: Sources,
    /// The column's earlier names, each with the time at which the column was renamed or hidden.
    pub former_names: Vec<(String, Timestamp)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Index {
    /// The SQL names of the indexed columns.
    pub columns: Vec<String>,
    pub kind: IndexKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum IndexKind {
    Plain,
    Unique,
    /// Unique among the rows that are not soft-deleted, so that a deleted row frees the key of a one-to-one relation.
    UniqueAmongLive,
    /// Holds only the rows that are not soft-deleted, so that a query does not go through the deleted ones.
    SoftDelete,
}

/// A column, in any table, that holds ids of this table's rows.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Dependent {
    pub table: String,
    pub key: String,
    pub on_delete: OnDelete,
}

/// A row of the catalogue.
#[derive(Clone, Debug)]
pub(super) struct CatalogueEntry {
    pub id: Ulid,
    pub number: i64,
    pub name: String,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
    pub definition: Definition,
}

impl CatalogueEntry {
    pub(super) fn sql_name(&self) -> String {
        format!("t{}", self.number)
    }
}

/// A table's catalogue entry, with the SQL and lookups that are derived from it.
///
/// Every operation starts by getting one from `catalogue`, which caches it so that reads and writes need not derive
/// these again.
pub(crate) struct Table {
    pub id: Ulid,
    pub name: String,
    pub(super) entry: CatalogueEntry,
    pub(super) sql_name: String,
    /// The statement that inserts one row. Its parameters are the id, both times, the run, and then the columns in
    /// order.
    pub(super) insert_sql: String,
    /// The `SELECT`, without a `WHERE` clause, whose rows [`Self::decode`] reads.
    pub(super) select_sql: String,
    /// Whether the table has no defaults, computed columns, bounds, rules, states, relations or permissions.
    pub(super) is_plain: bool,
    /// When a column was last renamed or hidden. Versions deployed since then see the current columns.
    pub(super) names_changed_at: Option<Timestamp>,
    columns: Vec<Column>,
    aliases: Vec<(String, usize)>,
    positions: HashMap<String, usize>,
    behaviour: OnceLock<Result<Behaviour, Fault>>,
    /// The charge for a table that the writer keeps.
    memory: Option<Mutex<MemoryReservation>>,
}

/// A user column or system column that a query can filter or sort by.
#[derive(Clone, Copy)]
pub(super) struct Field<'a> {
    pub name: &'a str,
    pub sql_name: &'a str,
    /// The column's type, or `None` for `_id` and `_execution_id`.
    pub kind: Option<ColumnType>,
    pub precision: Option<u32>,
}

impl Column {
    pub(super) fn field(&self) -> Field<'_> {
        let ColumnSpec { name, kind, precision, .. } = &self.spec;
        Field { name, sql_name: &self.sql_name, kind: Some(*kind), precision: *precision }
    }
}

impl Table {
    /// Builds the table from its entry. With `deployed_at`, the table also has the columns and names that have been
    /// removed or renamed since that time.
    pub(super) fn new(entry: CatalogueEntry, deployed_at: Option<Timestamp>) -> Self {
        let definition = &entry.definition;
        let was_known = |(_, until): &&(String, Timestamp)| deployed_at.is_some_and(|deployed| deployed < *until);
        let mut columns = definition.columns.clone();
        let still_visible =
            definition.hidden.iter().filter(|column| column.former_names.iter().any(|name| was_known(&name)));
        columns.extend(still_visible.map(|column| {
            let ColumnSpec { name, kind, precision, default, .. } = column.spec.clone();
            Column { spec: ColumnSpec { name, kind, precision, default, ..ColumnSpec::default() }, ..column.clone() }
        }));
        let mut positions: HashMap<_, _> =
            columns.iter().enumerate().map(|(index, column)| (column.spec.name.clone(), index)).collect();
        let mut aliases = Vec::new();
        for (index, column) in columns.iter().enumerate() {
            for (name, _) in column.former_names.iter().filter(was_known) {
                if !positions.contains_key(name) {
                    positions.insert(name.clone(), index);
                    aliases.push((name.clone(), index));
                }
            }
        }

        let sql_name = entry.sql_name();
        let names: String = columns.iter().map(|column| format!(", {}", column.sql_name)).collect();
        let parameters = placeholders(4 + columns.len());
        let selected: String =
            columns.iter().map(|column| format!(", {}", cell::select_expression(column.field()))).collect();
        let features = &definition.features;
        let is_typed_only = |ColumnSpec { default, computed, limits, .. }: &ColumnSpec| {
            default.is_none() && computed.is_none() && limits.is_empty()
        };
        let former_names = definition.columns.iter().chain(&definition.hidden).flat_map(|column| &column.former_names);
        Self {
            id: entry.id,
            name: entry.name.clone(),
            insert_sql: format!(
                "INSERT INTO {sql_name} (_id, _created_at, _updated_at, _execution_id{names}) VALUES {parameters}"
            ),
            select_sql: format!(
                "SELECT _id{selected}, _created_at, _updated_at, _execution_id, _deleted_at FROM {sql_name}"
            ),
            is_plain: columns.iter().all(|column| is_typed_only(&column.spec))
                && features.rules.is_empty()
                && features.states.is_none()
                && features.relations.is_empty()
                && features.permissions.is_none(),
            names_changed_at: former_names.map(|(_, until)| *until).max(),
            sql_name,
            columns,
            aliases,
            positions,
            behaviour: OnceLock::new(),
            memory: None,
            entry,
        }
    }

    pub(crate) fn features(&self) -> &Features {
        &self.entry.definition.features
    }

    /// Returns the table's expressions and bounds. They are compiled on first use, since reads never need them.
    pub(super) fn behaviour(&self) -> Result<&Behaviour, Fault> {
        let compile = || Behaviour::compile(self).inspect(|behaviour| self.charge(behaviour.pattern_bytes()));
        self.behaviour.get_or_init(compile).as_ref().map_err(Clone::clone)
    }

    /// Charges the table, and what it compiles later, to `scope` for as long as it exists.
    pub(super) fn charged_to(mut self, scope: Option<&MemoryScope>) -> Self {
        if let Some(scope) = scope {
            self.memory = Some(Mutex::new(scope.reservation()));
            self.charge(to_text(&self.entry.definition).map_or(0, |text| text.len() * DEFINITION_FACTOR));
        }
        self
    }

    /// The writer cannot wait for room. One table is bounded, and the catalogue drops others to make up for it.
    fn charge(&self, bytes: usize) {
        if let Some(memory) = &self.memory {
            let mut memory = memory.lock().unwrap_or_else(PoisonError::into_inner);
            let total = memory.bytes() + bytes;
            memory.force_resize(total);
        }
    }

    pub(super) fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// Returns the index in [`columns`](Self::columns) of the column with this name.
    pub(super) fn position(&self, name: &str) -> Option<usize> {
        self.positions.get(name).copied()
    }

    pub(super) fn index_of(&self, name: &str) -> Result<usize, Fault> {
        self.position(name).ok_or_else(|| self.no_such_column(Code::UNKNOWN_FIELD, name))
    }

    pub(super) fn field(&self, name: &str) -> Result<Field<'_>, Fault> {
        if let Some(name) = SYSTEM_COLUMNS.into_iter().find(|system| *system == name) {
            let kind = (name != ID && name != EXECUTION_ID).then_some(ColumnType::Datetime);
            return Ok(Field { name, sql_name: name, kind, precision: None });
        }
        Ok(self.columns[self.index_of(name)?].field())
    }

    /// Converts a row of [`select_sql`](Self::select_sql) to an object keyed by column name.
    pub(super) fn decode(&self, mut row: Row) -> Result<Value> {
        let mut fields = Map::with_capacity(SYSTEM_COLUMNS.len() + self.columns.len());
        fields.insert(ID.into(), row.next::<Ulid>()?.to_string().into());
        for column in &self.columns {
            fields.insert(column.spec.name.clone(), cell::decode(column.field(), row.next()?)?);
        }
        for name in [CREATED_AT, UPDATED_AT] {
            fields.insert(name.into(), row.next::<i64>()?.into());
        }
        fields.extend(row.next::<Option<Ulid>>()?.map(|execution| (EXECUTION_ID.into(), execution.to_string().into())));
        fields.extend(row.next::<Option<i64>>()?.map(|at| (DELETED_AT.into(), at.into())));
        Ok(fields.into())
    }

    /// Like [`decode`](Self::decode), but a renamed column also appears under the name that the reader's version knows.
    pub(super) fn decode_with_aliases(&self, row: Row) -> Result<Value> {
        let mut row = self.decode(row)?;
        for (alias, index) in &self.aliases {
            row[alias] = row[&self.columns[*index].spec.name].clone();
        }
        Ok(row)
    }

    pub(super) fn no_such_column(&self, code: Code, name: &str) -> Fault {
        let message = format!("the table `{}` has no column `{}`{}", self.name, excerpt(name), self.column_hint(name));
        Fault::new(code, message).with_details(json!({ "table": self.name, "column": excerpt(name) }))
    }

    /// Returns the hint that ends a message about an unknown column.
    pub(super) fn column_hint(&self, name: &str) -> String {
        let renamed = self.columns.iter().find(|column| column.former_names.iter().any(|(former, _)| former == name));
        if let Some(column) = renamed {
            return format!("; it is now called `{}`", column.spec.name);
        }
        let columns = self.columns.iter().map(|column| &column.spec.name).chain(self.features().relations.keys());
        match did_you_mean(name, columns.map(String::as_str).chain(SYSTEM_COLUMNS)) {
            Some(close) => format!("; did you mean `{close}`?"),
            None => format!("; `runnel table describe {}` shows the columns", self.name),
        }
    }
}

/// Returns the id of a row from [`Table::decode`], as text.
pub(super) fn id_text(row: &Value) -> &str {
    row[ID].as_str().unwrap_or_default()
}

/// Returns the id of a row from [`Table::decode`].
pub(super) fn id_of(row: &Value) -> Ulid {
    Ulid::from_string(id_text(row)).unwrap_or_default()
}

/// Returns a list of `count` SQL placeholders, such as `(?, ?, ?)`.
pub(super) fn placeholders(count: usize) -> String {
    format!("({})", vec!["?"; count].join(", "))
}
