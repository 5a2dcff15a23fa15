//! The operations that change rows.

use runnel_db::params;
use runnel_flow::table::Action;
use runnel_types::{Code, Fault};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use ulid::Ulid;

use super::access::{self, Deleted};
use super::filter::Condition;
use super::pipeline::{Authority, Pipeline};
use super::statements::{self, Origin};
use super::table::{Column, DELETED_AT, EXECUTION_ID, ID, SYSTEM_COLUMNS, Table, id_of, id_text};
use super::validate::{self, Violations};
use super::{Get, Selection, catalogue, cell, change};
use crate::{Actor, Error, Operation, Result, Tx};

/// The most rows in a batch. A batch occupies the tenant's only writer from its first row to its last.
const MAX_BATCH_ROWS: usize = 10_000;

/// Inserts a row and returns its id.
#[derive(Clone, Debug, Default)]
pub struct Insert {
    /// The table's name.
    pub table: String,
    /// The values to write, keyed by column name, and any related rows, keyed by the name of their relation.
    pub row: Value,
}

impl Operation for Insert {
    type Output = Ulid;
    const NAME: &'static str = "table.insert";
    const WRITES: bool = true;

    fn apply(self, tx: &mut Tx, actor: &Actor) -> Result<Ulid> {
        let (table, id) = (catalogue::table_for(tx, &self.table, actor)?, tx.new_id());
        insert(tx, actor, &table, id.into(), self.row).map(|()| id)
    }

    fn is_refused_before_changes(&self, tx: &mut Tx) -> bool {
        // An insert into a plain table is one statement.
        catalogue::table(tx, &self.table).and_then(|table| is_plain(tx, &table)).unwrap_or(false)
    }
}

/// Inserts a row with a given id, unless that id exists. Returns whether the row was inserted.
#[derive(Clone, Debug, Default)]
pub struct InsertWithId {
    /// The table's name.
    pub table: String,
    /// The row's id. The time in the id becomes the row's creation time.
    pub id: Ulid,
    /// The row's `_execution_id`.
    pub execution: Option<Ulid>,
    /// The row's values, as an object keyed by column name.
    pub row: Value,
}

impl Operation for InsertWithId {
    type Output = bool;
    const NAME: &'static str = "table.place";
    const WRITES: bool = true;

    fn apply(self, tx: &mut Tx, actor: &Actor) -> Result<bool> {
        let table = catalogue::table_for(tx, &self.table, actor)?;
        if statements::exists(tx, &table, Condition::id(self.id))? {
            return Ok(false);
        }
        insert(tx, actor, &table, Origin { id: self.id, execution: self.execution }, self.row).map(|()| true)
    }
}

/// Inserts all of the rows or none, and returns their ids in order.
#[derive(Clone, Debug, Default)]
pub struct InsertBatch {
    /// The table's name.
    pub table: String,
    /// The rows, each an object keyed by column name.
    pub rows: Vec<Value>,
}

impl Operation for InsertBatch {
    type Output = Vec<Ulid>;
    const NAME: &'static str = "table.insert_batch";
    const WRITES: bool = true;

    fn apply(self, tx: &mut Tx, actor: &Actor) -> Result<Vec<Ulid>> {
        let rows = self.rows.into_iter().map(|row| (tx.new_id().into(), row)).collect();
        insert_all(tx, actor, &self.table, rows, false)
    }
}

/// Like [`InsertBatch`], but for rows that were exported. They keep their `_id` and `_execution_id`, and the other
/// system columns are ignored. If the actor is an admin or a run, the rows may be in any declared state.
#[derive(Clone, Debug, Default)]
pub struct Load {
    /// The table's name.
    pub table: String,
    /// The rows, each an object keyed by column name.
    pub rows: Vec<Value>,
}

impl Operation for Load {
    type Output = Vec<Ulid>;
    const NAME: &'static str = "table.load";
    const WRITES: bool = true;

    fn apply(self, tx: &mut Tx, actor: &Actor) -> Result<Vec<Ulid>> {
        let mut violations = Violations::default();
        let mut rows = Vec::with_capacity(self.rows.len());
        for (index, mut row) in self.rows.into_iter().enumerate() {
            violations.row = Some(index);
            let [id, execution] = [ID, EXECUTION_ID].map(|name| {
                let id = row[name].as_str().and_then(|text| Ulid::from_string(text.trim()).ok());
                if id.is_none() && !row[name].is_null() {
                    violations.report(Some(name), "type", || {
                        format!("`{name}` must be an id that Runnel gave, or be left out")
                    });
                }
                id
            });
            strip_system_columns(&mut row);
            rows.push((Origin { id: id.unwrap_or_else(|| tx.new_id()), execution }, row));
        }
        violations.finish(&*catalogue::table(tx, &self.table)?)?;
        insert_all(tx, actor, &self.table, rows, access::is_unrestricted(actor))
    }
}

/// Updates the row that has the same value in a unique column, or inserts a row if there is none.
#[derive(Clone, Debug, Default)]
pub struct Upsert {
    /// The table's name.
    pub table: String,
    /// The values, keyed by column name. Columns that are left out keep their values.
    pub row: Value,
    /// The unique column to match on. It may be left out if the row has a value for exactly one unique column.
    pub key: Option<String>,
}

/// The result of [`Upsert`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Upserted {
    /// The row's id.
    pub row_id: Ulid,
    /// Whether the row is new.
    pub created: bool,
}

impl Operation for Upsert {
    type Output = Upserted;
    const NAME: &'static str = "table.upsert";
    const WRITES: bool = true;

    fn apply(self, tx: &mut Tx, actor: &Actor) -> Result<Upserted> {
        let table = catalogue::table_for(tx, &self.table, actor)?;
        let (key, value) = upsert_key(&table, &self.row, self.key.as_deref())?;
        let select = format!("SELECT _id FROM {} WHERE {} = ? AND _deleted_at IS NULL", table.sql_name, key.sql_name);
        let Some(mut existing) = tx.query_one(&select, params![cell::encode(key.spec.kind, value)])? else {
            let row_id = tx.new_id();
            return insert(tx, actor, &table, row_id.into(), self.row).map(|()| Upserted { row_id, created: true });
        };
        let row_id: Ulid = existing.next()?;
        update(tx, actor, &table, &Selection::Id(row_id.to_string()), self.row)?;
        Ok(Upserted { row_id, created: false })
    }
}

/// Sets some columns of the selected rows, and returns the number of those rows.
#[derive(Clone, Debug)]
pub struct Update {
    /// The table's name.
    pub table: String,
    /// The rows to update.
    pub selection: Selection,
    /// The values to write, keyed by column name, and any related rows, keyed by the name of their relation.
    pub changes: Value,
}

impl Operation for Update {
    type Output = u64;
    const NAME: &'static str = "table.update";
    const WRITES: bool = true;

    fn apply(mut self, tx: &mut Tx, actor: &Actor) -> Result<u64> {
        let table = catalogue::table_for(tx, &self.table, actor)?;
        // A row that was read, edited and sent back whole still has its system columns.
        if matches!(&self.selection, Selection::Id(id) if id == id_text(&self.changes)) {
            strip_system_columns(&mut self.changes);
        }
        update(tx, actor, &table, &self.selection, self.changes)
    }
}

/// Which row [`Save`] writes.
#[derive(Clone, Debug)]
pub enum Target {
    /// A new row.
    New,
    /// The row with this id.
    Id(String),
    /// The row that [`Upsert`] would write, given this `key`.
    Unique(Option<String>),
}

/// Writes one row and reads it back. Returns `None` if the target is an id that no row has.
#[derive(Clone, Debug)]
pub struct Save {
    /// The table's name.
    pub table: String,
    /// The row to write.
    pub target: Target,
    /// The values to write, keyed by column name, and any related rows, keyed by the name of their relation.
    pub row: Value,
    /// Relations whose rows are to be added to the answer.
    pub include: Vec<String>,
}

/// The result of [`Save`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Saved {
    /// The stored row. It has only its `_id` if the actor may read the row neither before nor after the write.
    pub row: Value,
    /// Whether the row is new.
    pub created: bool,
}

impl Operation for Save {
    type Output = Option<Saved>;
    const NAME: &'static str = "table.save";
    const WRITES: bool = true;

    fn apply(self, tx: &mut Tx, actor: &Actor) -> Result<Option<Saved>> {
        let Self { table: name, target, row, include } = self;
        let table = catalogue::table_for(tx, &name, actor)?;
        let readable = access::permitted(&table, actor, Action::Read, tx.now()).ok();
        let is_readable = |tx: &mut Tx, id: &str| match readable.clone() {
            Some(all) if all.is_empty() => Ok(true),
            Some(some) => {
                statements::exists(tx, &table, some.and(Condition::selecting(&table, &Selection::Id(id.into()))?))
            }
            None => Ok::<_, Error>(false),
        };
        let (id, created, was_readable) = match target {
            Target::New => (Insert { table: name.clone(), row }.apply(tx, actor)?.to_string(), true, false),
            Target::Unique(key) => {
                let Upserted { row_id, created } = Upsert { table: name.clone(), row, key }.apply(tx, actor)?;
                (row_id.to_string(), created, false)
            }
            Target::Id(id) => {
                let was_readable = is_readable(tx, &id)?;
                if (Update { table: name.clone(), selection: Selection::Id(id.clone()), changes: row })
                    .apply(tx, actor)?
                    == 0
                {
                    return Ok(None);
                }
                (id, false, was_readable)
            }
        };
        let row = match (is_readable(tx, &id)?, was_readable) {
            (true, _) => Get { table: name, id: id.clone(), include, deleted: Deleted::Include }.apply(tx, actor)?,
            (false, true) => statements::load_one(tx, &table, &id)?,
            (false, false) => None,
        };
        Ok(Some(Saved { row: row.unwrap_or_else(|| json!({ ID: id })), created }))
    }
}

/// Deletes the selected rows and returns their number.
#[derive(Clone, Debug)]
pub struct Delete {
    /// The table's name.
    pub table: String,
    /// The rows to delete.
    pub selection: Selection,
}

impl Operation for Delete {
    type Output = u64;
    const NAME: &'static str = "table.delete";
    const WRITES: bool = true;

    fn apply(self, tx: &mut Tx, actor: &Actor) -> Result<u64> {
        let table = catalogue::table_for(tx, &self.table, actor)?;
        let selected = selected(tx, actor, &table, &self.selection, Action::Delete)?;
        tx.exempt_from_quota(|tx| {
            if is_plain(tx, &table)? && !table.features().soft_delete && table.entry.definition.dependents.is_empty() {
                return statements::delete(tx, &table, selected);
            }
            let rows = statements::load(tx, &table, selected)?;
            let count = rows.len() as u64;
            Pipeline::run(tx, actor, &table, |pipeline| {
                rows.into_iter().try_for_each(|row| pipeline.delete(&table, row, false))
            })?;
            Ok(count)
        })
    }
}

/// Permanently removes a row, soft-deleted or not, and the rows that the delete cascades to. Returns whether the row
/// existed.
#[derive(Clone, Debug, Default)]
pub struct Purge {
    /// The table's name.
    pub table: String,
    /// The row's id.
    pub id: String,
}

impl Operation for Purge {
    type Output = bool;
    const NAME: &'static str = "table.hard_delete";
    const WRITES: bool = true;

    fn apply(self, tx: &mut Tx, actor: &Actor) -> Result<bool> {
        if !access::is_unrestricted(actor) {
            return Err(access::permission_denied(actor, "purge rows; that needs the role `admin`").into());
        }
        let table = catalogue::table(tx, &self.table)?;
        let Some(row) = statements::load_one(tx, &table, &self.id)? else { return Ok(false) };
        tx.exempt_from_quota(|tx| {
            Pipeline::run(tx, actor, &table, |pipeline| pipeline.delete(&table, row, true)).map(|()| true)
        })
    }
}

/// Restores a soft-deleted row and the rows that were deleted with it. Returns whether there was such a row.
#[derive(Clone, Debug, Default)]
pub struct Restore {
    /// The table's name.
    pub table: String,
    /// The row's id.
    pub id: String,
}

impl Operation for Restore {
    type Output = bool;
    const NAME: &'static str = "table.restore";
    const WRITES: bool = true;

    fn apply(self, tx: &mut Tx, actor: &Actor) -> Result<bool> {
        let table = catalogue::table(tx, &self.table)?;
        access::permitted(&table, actor, Action::Delete, tx.now())?;
        let row = statements::load_one(tx, &table, &self.id)?.filter(|row| !row[DELETED_AT].is_null());
        let Some(row) = row else { return Ok(false) };
        Pipeline::run(tx, actor, &table, |pipeline| pipeline.restore(&table, row)).map(|()| true)
    }
}

fn is_plain(tx: &mut Tx, table: &Table) -> Result<bool> {
    Ok(table.is_plain && !change::is_observed(tx, table)?)
}

fn insert(tx: &mut Tx, actor: &Actor, table: &Table, origin: Origin, row: Value) -> Result<()> {
    if !is_plain(tx, table)? {
        return Pipeline::run(tx, actor, table, |pipeline| pipeline.create(table, origin, row, Authority::Actor));
    }
    let mut violations = Violations::default();
    let cells = validate::check_plain_row(table, tx.limits(), &row, true, &mut violations);
    violations.finish(table)?;
    statements::insert(tx, table, origin, &cells, &violations)
}

fn insert_all(
    tx: &mut Tx,
    actor: &Actor,
    table: &str,
    rows: Vec<(Origin, Value)>,
    allow_any_state: bool,
) -> Result<Vec<Ulid>> {
    let table = catalogue::table_for(tx, table, actor)?;
    if rows.len() > MAX_BATCH_ROWS {
        return Err(
            validation_error(format!("a batch may have {MAX_BATCH_ROWS} rows, not {}; split it", rows.len())).into()
        );
    }
    let ids = rows.iter().map(|(origin, _)| origin.id).collect();
    if !is_plain(tx, &table)? {
        return Pipeline::run(tx, actor, &table, |pipeline| {
            pipeline.allow_any_state = allow_any_state;
            pipeline.create_all(&table, rows).map(|()| ids)
        });
    }
    let mut violations = Violations::default();
    let mut checked = Vec::with_capacity(rows.len());
    for (index, (origin, row)) in rows.into_iter().enumerate() {
        violations.row = Some(index);
        checked.push((origin, validate::check_plain_row(&table, tx.limits(), &row, true, &mut violations)));
    }
    violations.finish(&table)?;
    statements::insert_all(tx, &table, &checked).map(|()| ids)
}

fn update(tx: &mut Tx, actor: &Actor, table: &Table, selection: &Selection, changes: Value) -> Result<u64> {
    let selected = selected(tx, actor, table, selection, Action::Update)?;
    if is_plain(tx, table)? {
        let mut violations = Violations::default();
        let cells = validate::check_plain_row(table, tx.limits(), &changes, false, &mut violations);
        violations.finish(table)?;
        if !matches!(selection, Selection::Id(_)) {
            statements::check_update_fits(tx, table, &selected, &cells)?;
        }
        return statements::update(tx, table, selected, &cells, &violations);
    }
    let rows = statements::load(tx, table, selected)?;
    Pipeline::run(tx, actor, table, |pipeline| {
        for row in &rows {
            if rows.len() > 1 {
                pipeline.violations.path = id_of(row).to_string();
            }
            pipeline.update(table, row, changes.clone(), Authority::Actor)?;
        }
        Ok(rows.len() as u64)
    })
}

/// Returns the condition for the rows that a change applies to. Filters select only rows that the actor may change. An
/// id selects its row regardless of permissions, so that a forbidden row can be told from a missing one.
fn selected(tx: &Tx, actor: &Actor, table: &Table, selection: &Selection, action: Action) -> Result<Condition> {
    let permitted = access::permitted(table, actor, action, tx.now())?;
    let selected = Condition::selecting(table, selection)?.and(Deleted::Hide.condition(table));
    Ok(if matches!(selection, Selection::Id(_)) { selected } else { selected.and(permitted) })
}

fn strip_system_columns(row: &mut Value) {
    if let Some(fields) = row.as_object_mut() {
        fields.retain(|name, _| !SYSTEM_COLUMNS.contains(&name.as_str()));
    }
}

fn upsert_key<'a>(table: &'a Table, row: &'a Value, key: Option<&str>) -> Result<(&'a Column, &'a Value), Fault> {
    let fields = row.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
    let mut given = fields.filter_map(|(name, value)| Some((&table.columns()[table.position(name)?], value)));
    let Some(key) = key else {
        let named: Vec<_> = given.filter(|(column, _)| column.spec.unique).collect();
        return match named[..] {
            [only] => Ok(only),
            [] => Err(validation_error(format!(
                "an upsert needs a value in a unique column of `{}` to find its row by",
                table.name
            ))),
            _ => {
                let names: Vec<_> = named.iter().map(|(column, _)| column.spec.name.as_str()).collect();
                Err(validation_error(format!(
                    "the row has several unique columns; give `key` as `{}`",
                    names.join("` or `")
                )))
            }
        };
    };
    let column = &table.columns()[table.index_of(key)?];
    if !column.spec.unique {
        return Err(validation_error(format!("`{key}` cannot be the key of an upsert; declare it `unique: true`")));
    }
    given
        .find(|(named, _)| named.id == column.id)
        .ok_or_else(|| validation_error(format!("the row needs a value for `{key}`, the key of the upsert")))
}

fn validation_error(message: String) -> Fault {
    Fault::new(Code::VALIDATION_FAILED, message)
}
