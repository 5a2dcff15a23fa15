//! Gives existing rows their values in a new column that has a default or is computed.

use runnel_db::params;
use runnel_flow::table::Formula;
use serde_json::Value;
use ulid::Ulid;

use super::{Culprits, Migration};
use crate::Result;
use crate::data::paging;
use crate::tables::pipeline::{fitted, with_numbers};
use crate::tables::table::{Column, Entry, Table, id_of};
use crate::tables::validate::{self, Violations};
use crate::tables::{catalogue, cell};

/// The rows that are in memory at once.
const PAGE: usize = 1000;

impl Migration<'_> {
    pub(super) fn fill(&mut self, entry: &Entry, appeared: &[String]) -> Result<()> {
        let table = catalogue::table(self.tx, &entry.name)?;
        // A declaration that does not compile is reported with the other checks of references.
        let Ok(behaviour) = table.behaviour() else { return Ok(()) };
        for (index, formula) in behaviour.defaults.iter().chain(&behaviour.computed) {
            let column = &table.columns()[*index];
            if !appeared.contains(&column.spec.name) {
                continue;
            }
            match column.spec.default.as_ref().filter(|default| is_constant(default)) {
                Some(default) => {
                    let update = format!("UPDATE {0} SET {1} = ? WHERE {1} IS NULL", table.sql_name, column.sql_name);
                    self.tx.execute(&update, params![cell::encode(column.spec.kind, default)])?;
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
                let value = match formula.eval(&[("row", &with_numbers(table, &row))], self.tx.now()) {
                    Err(_) if formula.fields().iter().any(|name| row[name].is_null()) => continue,
                    value => value.ok().map(|value| fitted(&column.spec, value)),
                };
                let cell = value.and_then(|value| {
                    validate::typed(&column.spec, self.tx.limits(), &value, &mut Violations::default())
                });
                let Some(cell) = cell else {
                    let problem =
                        format!("has an expression that gives no {} value for a stored row", column.spec.kind);
                    self.column_obstacle(&table.entry, &column.spec.name, &problem, Some(Culprits(vec![after])));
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
