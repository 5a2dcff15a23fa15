//! Deletes and restores a row, together with the rows that depend on it.
//!
//! A cascade from a soft delete is soft too, whatever the other table declares, so that restoring loses nothing. Each
//! row that such a cascade deletes stores the id of its parent in `_deleted_with`.

use std::collections::VecDeque;
use std::sync::Arc;

use runnel_db::params;
use runnel_flow::table::{Action, Hook, OnDelete};
use runnel_types::{Code, Fault};
use serde_json::{Value, json};
use ulid::Ulid;

use super::{Authority, Pipeline};
use crate::Result;
use crate::error::refuse;
use crate::tables::change::ChangeKind;
use crate::tables::filter::Condition;
use crate::tables::table::{DELETED_AT, Table, id_of};
use crate::tables::{catalogue, statements};

/// A row that a cascade is about to delete.
struct CascadedRow {
    table: Arc<Table>,
    row: Value,
    /// The id of the parent that the cascade came from, if that parent was only soft-deleted.
    deleted_with: Option<Ulid>,
}

impl Pipeline<'_> {
    /// Deletes a row that the actor asked to delete. With `purge`, the row and its whole cascade are removed
    /// permanently.
    pub(in crate::tables) fn delete(&mut self, table: &Table, row: Value, purge: bool) -> Result<()> {
        self.authorise(table, Action::Delete, id_of(&row), Authority::Actor)?;
        self.remove(table, row, purge)
    }

    pub(super) fn remove(&mut self, table: &Table, row: Value, purge: bool) -> Result<()> {
        // This uses a queue rather than recursion, since a table that refers to itself can hold a chain of any length.
        let mut queue = VecDeque::from(self.remove_one(table, &row, purge, None)?);
        while let Some(CascadedRow { table, row, deleted_with }) = queue.pop_front() {
            queue.extend(self.descend(&table.name, |this| this.remove_one(&table, &row, purge, deleted_with))?);
        }
        Ok(())
    }

    fn remove_one(
        &mut self,
        table: &Table,
        row: &Value,
        purge: bool,
        deleted_with: Option<Ulid>,
    ) -> Result<Vec<CascadedRow>> {
        self.count_row(table)?;
        let id = id_of(row);
        let is_soft = !purge && (deleted_with.is_some() || table.features().soft_delete);
        let removed = if is_soft {
            self.soft_delete(table, id, deleted_with)?
        } else {
            statements::delete(self.tx, table, Condition::id(id))?
        };
        if removed == 0 {
            // The cascade has already deleted this row through another relation.
            return Ok(Vec::new());
        }
        if row[DELETED_AT].is_null() {
            self.check_with_relations(table, Hook::BeforeDelete, Some(row), row)?;
            self.record(table, ChangeKind::Delete, Some(row), None)?;
        } else {
            self.record(table, ChangeKind::Purge, Some(row), None)?;
        }

        let mut cascaded = Vec::new();
        for dependent in &table.entry.definition.dependents {
            let other = catalogue::table(self.tx, &dependent.table)?;
            let referring = Condition::referring(&other, &dependent.key, id)?;
            match dependent.on_delete {
                OnDelete::Restrict
                    if statements::exists(self.tx, &other, referring.clone().and(Condition::live()))? =>
                {
                    let (name, other) = (&table.name, &other.name);
                    let message =
                        format!("the row {id} of `{name}` still has rows in `{other}`; delete or move those first");
                    let details = json!([{ "field": dependent.key, "rule": "restrict", "message": message }]);
                    return Err(Fault::new(Code::CONFLICT, message).with_details(details).into());
                }
                OnDelete::Restrict => {}
                OnDelete::SetNull => {
                    for row in statements::load(self.tx, &other, referring.and(Condition::live()))? {
                        let changes = json!({ &dependent.key: null });
                        self.descend(&other.name, |this| this.update(&other, &row, changes, Authority::Declaration))?;
                    }
                }
                OnDelete::Cascade | OnDelete::Detach => {
                    // A permanent cascade includes soft-deleted rows, since they could never be restored without their
                    // parent.
                    let is_permanent = purge || !is_soft && !other.features().soft_delete;
                    let rows = if is_permanent { referring } else { referring.and(Condition::live()) };
                    let cascaded_row =
                        |row| CascadedRow { table: other.clone(), row, deleted_with: is_soft.then_some(id) };
                    cascaded.extend(statements::load(self.tx, &other, rows)?.into_iter().map(cascaded_row));
                }
            }
        }
        Ok(cascaded)
    }

    fn soft_delete(&mut self, table: &Table, id: Ulid, deleted_with: Option<Ulid>) -> Result<u64> {
        let current = catalogue::table(self.tx, &table.name)?;
        if !current.entry.definition.keeps_deleted {
            let mut entry = current.entry.clone();
            entry.definition.keeps_deleted = true;
            catalogue::save(self.tx, &entry)?;
        }
        let update = format!(
            "UPDATE {} SET _deleted_at = ?, _deleted_with = ? WHERE _id = ? AND _deleted_at IS NULL",
            table.sql_name
        );
        let values = params![self.tx.now(), deleted_with, id];
        Ok(self.tx.execute(&update, values)?)
    }

    /// Restores a soft-deleted row and the rows that were deleted with it.
    pub(in crate::tables) fn restore(&mut self, table: &Arc<Table>, row: Value) -> Result<()> {
        let id = id_of(&row);
        self.authorise(table, Action::Delete, id, Authority::Actor)?;
        let select =
            format!("SELECT _deleted_with FROM {} WHERE _id = ? AND _deleted_with IS NOT NULL", table.sql_name);
        if let Some(mut stored) = self.tx.query_one(&select, params![id])? {
            let parent: Ulid = stored.next()?;
            return refuse(Code::CONFLICT, format!("the row {id} was deleted along with {parent}; restore that one"));
        }
        let mut queue = VecDeque::from([(table.clone(), row)]);
        while let Some((table, mut row)) = queue.pop_front() {
            self.count_row(&table)?;
            let id = id_of(&row);
            let update = format!(
                "UPDATE {} SET _deleted_at = NULL, _deleted_with = NULL WHERE _id = ? AND _deleted_at IS NOT NULL",
                table.sql_name
            );
            let restored = self.tx.execute(&update, params![id]);
            if restored.map_err(|error| statements::explain_duplicate(&table, &Vec::new(), &self.violations, error))?
                == 0
            {
                continue;
            }
            row.as_object_mut().map(|fields| fields.shift_remove(DELETED_AT));
            self.record(&table, ChangeKind::Restore, None, Some(&row))?;
            for dependent in &table.entry.definition.dependents {
                let other = catalogue::table(self.tx, &dependent.table)?;
                let deleted_together = Condition { terms: vec!["_deleted_with = ?".into()], values: params![id] };
                let rows = statements::load(
                    self.tx,
                    &other,
                    Condition::referring(&other, &dependent.key, id)?.and(deleted_together),
                )?;
                queue.extend(rows.into_iter().map(|row| (other.clone(), row)));
            }
        }
        Ok(())
    }
}
