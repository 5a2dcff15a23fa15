//! Builds the indexes that a table needs, and drops the others.

use runnel_db::params;
use serde_json::{Value, json};

use super::{Migration, SchemaChange, SchemaChangeKind};
use crate::tables::table::{CatalogueEntry, Index, IndexKind};
use crate::{Result, Tx};

const LIVE: &str = "_deleted_at IS NULL";

/// Whether a table has `soft_delete` without the index for it, as those that release 0.1 created do.
pub fn lacks_indexes(tx: &mut Tx) -> Result<bool> {
    let select = r#"SELECT 1 FROM user_table
        WHERE instr(definition, '"soft_delete":true') AND NOT instr(definition, '"kind":"soft_delete"')"#;
    Ok(tx.query_one(select, params![])?.is_some())
}

/// Builds the indexes that the tables lack, also in a database that is at its quota, and returns the steps.
pub fn add_missing_indexes(tx: &mut Tx) -> Result<Vec<SchemaChange>> {
    tx.exempt_from_quota(|tx| Migration::new(tx).finish())
}

impl Migration<'_> {
    pub(super) fn build_indexes(&mut self, entry: &mut CatalogueEntry, mut wanted: Vec<Index>) -> Result<()> {
        // A unique index serves lookups as well.
        let unique: Vec<_> =
            wanted.iter().filter(|index| index.kind == IndexKind::Unique).map(|index| index.columns.clone()).collect();
        wanted.retain(|index| index.kind == IndexKind::Unique || !unique.contains(&index.columns));

        let (kept, unwanted) =
            std::mem::take(&mut entry.definition.indexes).into_iter().partition(|index| wanted.contains(index));
        entry.definition.indexes = kept;
        for index in &unwanted {
            let (description, spec) = describe(entry, index);
            self.step(
                SchemaChangeKind::DropIndex,
                entry,
                format!("drop the {description}"),
                spec,
                drop_sql(entry, index),
            )?;
        }
        for index in wanted {
            if !entry.definition.indexes.contains(&index) && self.build(entry, &index)? {
                entry.definition.indexes.push(index);
            }
        }
        Ok(())
    }

    /// Creates an index. If it is unique and rows have duplicates, reports them and returns false.
    fn build(&mut self, entry: &CatalogueEntry, index: &Index) -> Result<bool> {
        let (table, columns) = (entry.sql_name(), index.columns.join(", "));
        let is_partial = matches!(index.kind, IndexKind::UniqueAmongLive | IndexKind::SoftDelete);
        let rows = if is_partial { format!(" WHERE {LIVE}") } else { String::new() };
        let unique = if is_unique(index) { "UNIQUE " } else { "" };
        let sql = format!("CREATE {unique}INDEX {} ON {table} ({columns}){rows};", name(entry, index));
        let (description, spec) = describe(entry, index);
        match self.step(SchemaChangeKind::AddIndex, entry, format!("add the {description}"), spec, sql) {
            Err(crate::Error::Database(error)) if error.is_duplicate() => {
                let shared = format!(
                    "({columns}) IN (SELECT {columns} FROM {table}{rows} GROUP BY {columns} HAVING count(*) > 1)"
                );
                let offending = self.rows_where(entry, &shared)?;
                let problem = "cannot be unique while rows share a value in it; change or delete them first";
                self.report_column_problem(entry, &column_names(entry, index).join("` with `"), problem, offending);
                Ok(false)
            }
            built => built.map(|()| true),
        }
    }

    /// Removes the indexes on a column from the definition, and returns the SQL that drops them. `finish` rebuilds
    /// those that are still needed.
    pub(super) fn drop_indexes_on(&self, entry: &mut CatalogueEntry, column: &String) -> String {
        let affected: Vec<_> =
            entry.definition.indexes.extract_if(.., |index| index.columns.contains(column)).collect();
        affected.iter().map(|index| drop_sql(entry, index) + "\n").collect()
    }
}

fn is_unique(index: &Index) -> bool {
    matches!(index.kind, IndexKind::Unique | IndexKind::UniqueAmongLive)
}

fn name(entry: &CatalogueEntry, index: &Index) -> String {
    let kind = match index.kind {
        IndexKind::Plain => "index",
        IndexKind::Unique => "unique",
        IndexKind::UniqueAmongLive => "live",
        IndexKind::SoftDelete => "soft_delete",
    };
    format!("{}_{kind}_{}", entry.sql_name(), index.columns.join("_"))
}

fn drop_sql(entry: &CatalogueEntry, index: &Index) -> String {
    format!("DROP INDEX {};", name(entry, index))
}

fn column_names<'a>(entry: &'a CatalogueEntry, index: &'a Index) -> Vec<&'a str> {
    let named = |sql_name: &'a String| {
        let mut columns = entry.definition.columns.iter().chain(&entry.definition.hidden);
        columns.find(|column| column.sql_name == *sql_name).map_or(sql_name, |column| &column.spec.name).as_str()
    };
    index.columns.iter().map(named).collect()
}

fn describe(entry: &CatalogueEntry, index: &Index) -> (String, Value) {
    let (columns, unique) = (column_names(entry, index), is_unique(index));
    let description = match index.kind {
        IndexKind::SoftDelete => "index of the rows that are not deleted".to_owned(),
        _ => format!("{}index on `{}`", if unique { "unique " } else { "" }, columns.join("`, `")),
    };
    (description, json!({ "columns": columns, "unique": unique }))
}
