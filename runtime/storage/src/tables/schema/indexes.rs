//! Builds the indexes that a table needs, and drops the others.

use serde_json::{Value, json};

use super::{Migration, SchemaChangeKind};
use crate::Result;
use crate::tables::table::{CatalogueEntry, Index, IndexKind};

const LIVE: &str = "_deleted_at IS NULL";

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
        let rows = if index.kind == IndexKind::UniqueAmongLive { format!(" WHERE {LIVE}") } else { String::new() };
        let unique = if index.kind == IndexKind::Plain { "" } else { "UNIQUE " };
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

fn name(entry: &CatalogueEntry, index: &Index) -> String {
    let kind = match index.kind {
        IndexKind::Plain => "index",
        IndexKind::Unique => "unique",
        IndexKind::UniqueAmongLive => "live",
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
    let (columns, unique) = (column_names(entry, index), index.kind != IndexKind::Plain);
    let description = format!("{}index on `{}`", if unique { "unique " } else { "" }, columns.join("`, `"));
    (description, json!({ "columns": columns, "unique": unique }))
}
