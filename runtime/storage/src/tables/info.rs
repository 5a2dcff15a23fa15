//! Tables as the API shows them.

use runnel_flow::ColumnSpec;
use runnel_flow::table::Features;
use runnel_types::Timestamp;
use serde::{Deserialize, Serialize};
use ulid::Ulid;

use super::table::Entry;
use super::{access, catalogue};
use crate::{Actor, Operation, Result, Tx};

/// A table as the API shows it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TableInfo {
    /// Stays the same until the table is dropped, and can stand for its name.
    pub id: Ulid,
    /// Its name.
    pub name: String,
    /// In the order of their declaration.
    pub columns: Vec<ColumnInfo>,
    /// The names of the columns that were removed, whose values are kept.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hidden_columns: Vec<String>,
    /// What it does besides holding rows.
    #[serde(flatten)]
    pub features: Features,
    /// When it was created.
    pub created_at: Timestamp,
    /// When its declaration last changed.
    pub updated_at: Timestamp,
}

/// A column as the API shows it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ColumnInfo {
    /// Never changes.
    pub id: Ulid,
    /// Its name, type and constraints.
    #[serde(flatten)]
    pub spec: ColumnSpec,
}

fn info(Entry { id, name, created_at, updated_at, mut definition, .. }: Entry, actor: &Actor) -> TableInfo {
    // The URL of a webhook is often all that guards it.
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
