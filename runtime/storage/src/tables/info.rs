//! The operations that describe tables to the API.

use runnel_flow::ColumnSpec;
use runnel_flow::table::Features;
use runnel_types::Timestamp;
use serde::{Deserialize, Serialize};
use ulid::Ulid;

use super::table::CatalogueEntry;
use super::{access, catalogue};
use crate::{Actor, Operation, Result, Tx};

/// A table as the API shows it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TableInfo {
    /// The table's id. It stays the same until the table is dropped, and can be used in place of the name.
    pub id: Ulid,
    /// The table's name.
    pub name: String,
    /// The visible columns, in the order in which they are declared.
    pub columns: Vec<ColumnInfo>,
    /// The names of the columns that were removed, whose values are kept.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hidden_columns: Vec<String>,
    /// The table's features, such as its rules, states, relations and permissions.
    #[serde(flatten)]
    pub features: Features,
    /// When the table was created.
    pub created_at: Timestamp,
    /// When the table's declaration last changed.
    pub updated_at: Timestamp,
}

/// A column as the API shows it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ColumnInfo {
    /// The column's id, which never changes.
    pub id: Ulid,
    /// The column's name, type and constraints.
    #[serde(flatten)]
    pub spec: ColumnSpec,
}

fn info(
    CatalogueEntry { id, name, created_at, updated_at, mut definition, .. }: CatalogueEntry,
    actor: &Actor,
) -> TableInfo {
    // A webhook's URL is often its only protection, so only admins and runs may see it.
    if !access::has_any_role(actor, &[]) {
        definition.features.webhooks.clear();
    }
    TableInfo {
        id,
        name,
        columns: definition.columns.into_iter().map(|column| ColumnInfo { id: column.id, spec: column.spec }).collect(),
        hidden_columns: definition.hidden.into_iter().map(|column| column.spec.name).collect(),
        features: definition.features,
        created_at,
        updated_at,
    }
}

/// Describes one table.
#[derive(Clone, Debug)]
pub struct Describe {
    /// The table's name.
    pub table: String,
}

impl Operation for Describe {
    type Output = TableInfo;
    const NAME: &'static str = "table.describe";
    const WRITES: bool = false;

    fn apply(self, tx: &mut Tx, actor: &Actor) -> Result<TableInfo> {
        Ok(info(catalogue::table(tx, &self.table)?.entry.clone(), actor))
    }
}

/// Describes all tables, in order of name.
#[derive(Clone, Copy, Debug)]
pub struct List;

impl Operation for List {
    type Output = Vec<TableInfo>;
    const NAME: &'static str = "table.list";
    const WRITES: bool = false;

    fn apply(self, tx: &mut Tx, actor: &Actor) -> Result<Vec<TableInfo>> {
        Ok(catalogue::all(tx)?.into_iter().map(|entry| info(entry, actor)).collect())
    }
}
