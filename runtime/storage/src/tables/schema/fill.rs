//! Backfills the existing rows when a new column has a default or is computed.

use runnel_db::params;
use runnel_flow::table::Formula;
use serde_json::Value;
use ulid::Ulid;

use super::{Migration, OffendingRows};
use crate::Result;
use crate::data::paging;
use crate::tables::filter::Condition;
use crate::tables::pipeline::{Scope, round_to_column};
use crate::tables::table::{CatalogueEntry, Column, Table, id_of};
use crate::tables::validate::{self, Violations};
use crate::tables::{catalogue, cell, statements};

/// The most rows that are held in memory at once.
const PAGE: usize = 1000;

impl Migration<'_> {
    pub(super) fn fill(&mut self, entry: &CatalogueEntry, appeared: &[String]) -> Result<()> {
        let table = catalogue::table(self.tx, &entry.name)?;
        // If the declaration does not compile, `check_references` reports that later.
        let Ok(behaviour) = table.behaviour() else { return Ok(()) };
        for (index, formula) in behaviour.defaults.iter().chain(&behaviour.computed) {
            let column = &table.columns()[*index];
            if !appeared.contains(&column.spec.name) {
                continue;
            }
            match column.spec.default.as_ref().filter(|default| is_constant(default)) {
                Some(default) => {
                    let empty = Condition { terms: vec![format!("{} IS NULL", column.sql_name)], values: Vec::new() };
                    let mut cells = vec![None; table.columns().len()];
                    cells[*index] = cell::encode(column.spec.kind, default);
                    statements::check_update_fits(self.tx, &table, &empty, &cells)?;
                    let update = format!("UPDATE {0} SET {1} = ? WHERE {1} IS NULL", table.sql_name, column.sql_name);
                    self.tx.execute(&update, params![cells.swap_remove(*index)])?;
                }
                None => self.fill_row_by_row(&table, column, formula)?,
            }
        }
        Ok(())
    }

    fn fill_row_by_row(&mut self, table: &Table, column: &Column, formula: &Formula) -> Result<()> {
        let select = format!("{} WHERE _id > ? AND {} IS NULL ORDER BY _id LIMIT ?", table.select_sql, column.sql_name);
        let update = format!("UPDATE {} SET {} = ? WHERE _id = ?", table.sql_name, column.sql_name);
        let mut after = Ulid::nil();
        loop {
            let page = paging::fetch(self.tx, &select, &params![after], PAGE)?;
            for row in page.rows {
                let row = table.decode(row)?;
                after = id_of(&row);
                self.tx.work.allow_row(runnel_types::json::encoded_len(&row));
                let value = Scope::of_write(self.tx, table, None, &Value::Null).eval(formula, &row);
                self.tx.check_limits()?;
                let value = match value {
                    Err(_) if formula.fields().iter().any(|name| row[name].is_null()) => continue,
                    value => value.ok().map(|value| round_to_column(&column.spec, value)),
                };
                let cell = value.and_then(|value| {
                    validate::check_value(&column.spec, self.tx.limits(), &value, &mut Violations::default())
                });
                let Some(cell) = cell else {
                    let problem =
                        format!("has an expression that gives no {} value for a stored row", column.spec.kind);
                    self.report_column_problem(
                        &table.entry,
                        &column.spec.name,
                        &problem,
                        Some(OffendingRows(vec![after])),
                    );
                    return Ok(());
                };
                self.tx.execute(&update, params![cell, after])?;
            }
            if !page.more {
                return Ok(());
            }
        }
    }
}

pub(super) fn is_constant(default: &Value) -> bool {
    match default {
        Value::String(text) => !text.contains("{{"),
        Value::Array(items) => items.iter().all(is_constant),
        Value::Object(fields) => fields.values().all(is_constant),
        _ => true,
    }
}
