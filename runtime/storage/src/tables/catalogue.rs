//! The catalogue, which holds one row for each user table, and its cache.

use std::collections::HashMap;
use std::sync::Arc;

use runnel_db::{Row, params};
use runnel_types::{Code, Fault, Timestamp, did_you_mean};
use serde_json::json;
use ulid::Ulid;

use super::table::{CatalogueEntry, Table};
use crate::data::check::excerpt;
use crate::encoding::{from_text, to_text};
use crate::{Actor, Result, Tx};

const SELECT: &str = "SELECT id, number, name, created_at, updated_at, definition FROM user_table";

/// A cache of this size is not worth emptying.
const ALWAYS_KEPT_BYTES: usize = 4 << 20;
/// The cache may hold one in this many of the bytes that a run may.
const CACHE_DIVISOR: usize = 4;
/// The work that a write is charged for each byte that it drops from the cache, and at most for dropping once.
const WORK_PER_BYTE: usize = 4;
const MAX_DROP_WORK: usize = 64 << 20;

#[derive(Default)]
struct Cache {
    /// Tables with their current columns, keyed by name.
    current: HashMap<String, Arc<Table>>,
    /// Tables as older deployments see them, keyed by the table's id and the time of the deployment.
    historical: HashMap<(Ulid, Timestamp), Arc<Table>>,
    may_have_before_hook: Option<bool>,
}

/// Finds a table by its name, or else by its id.
pub(crate) fn table(tx: &mut Tx, name: &str) -> Result<Arc<Table>> {
    make_room(tx, name);
    if let Some(table) = tx.cache::<Cache>().current.get(name) {
        return Ok(table.clone());
    }
    let entry = match (find_by_name(tx, name)?, Ulid::from_string(name)) {
        (None, Ok(id)) => {
            tx.query_one(&format!("{SELECT} WHERE id = ?"), params![id])?.map(entry_from_row).transpose()?
        }
        (found, _) => found,
    };
    let Some(entry) = entry else { return Err(no_such_table(name, &names(tx)?).into()) };
    let scope = tx.cache_memory.clone();
    let cached = tx.cache::<Cache>().current.entry(entry.name.clone());
    Ok(cached.or_insert_with(|| Arc::new(Table::new(entry, None).charged_to(scope.as_ref()))).clone())
}

/// Drops the cached tables that are not in use, apart from `wanted`, if the cache is too large or memory is short.
fn make_room(tx: &mut Tx, wanted: &str) {
    let Some(scope) = tx.cache_memory.as_ref().filter(|scope| scope.used() > ALWAYS_KEPT_BYTES).cloned() else {
        return;
    };
    let (before, account) = (scope.used(), scope.account());
    if before <= account.scope_limit() / CACHE_DIVISOR && account.has_room(0) {
        return;
    }
    let cache = tx.cache::<Cache>();
    let is_used = |table: &Arc<Table>| Arc::strong_count(table) > 1;
    cache.current.retain(|name, table| name == wanted || is_used(table));
    // Each older deployment has a copy of its own, so these are kept only while they are few.
    let is_few = cache.historical.len() <= 1;
    cache.historical.retain(|_, table| (is_few && table.name == wanted) || is_used(table));
    // What is dropped may be compiled again, so a write that keeps causing this must come to an end.
    tx.work.charge(before.saturating_sub(scope.used()).saturating_mul(WORK_PER_BYTE).min(MAX_DROP_WORK));
}

/// Finds a table as the actor sees it. A run still sees the columns that existed when its version was deployed.
pub(super) fn table_for(tx: &mut Tx, name: &str, actor: &Actor) -> Result<Arc<Table>> {
    let table = table(tx, name)?;
    let (Some(changed_at), Actor::Run { run_id: execution, .. }) = (table.names_changed_at, actor) else {
        return Ok(table);
    };
    let Some(deployed) = deployed_at(tx, *execution)?.filter(|deployed| *deployed < changed_at) else {
        return Ok(table);
    };
    let scope = tx.cache_memory.clone();
    let build = || Arc::new(Table::new(table.entry.clone(), Some(deployed)).charged_to(scope.as_ref()));
    let historical = tx.cache::<Cache>().historical.entry((table.id, deployed));
    Ok(historical.or_insert_with(build).clone())
}

fn deployed_at(tx: &mut Tx, execution: Ulid) -> Result<Option<Timestamp>> {
    // A run that began in this transaction has no row yet.
    let found = match tx.journals.start_of(execution) {
        Some(start) => {
            let select = "SELECT created_at FROM deployment WHERE flow = ? AND version = ?";
            tx.query_one(select, params![&*start.flow, start.version])?
        }
        None => {
            let select =
                "SELECT created_at FROM execution JOIN deployment USING (flow, version) WHERE execution.id = ?";
            tx.query_one(select, params![execution])?
        }
    };
    Ok(found.map(|mut row| row.next()).transpose()?)
}

/// Whether any table may have a `before` webhook. A false positive costs only time.
pub(crate) fn may_have_before_hook(tx: &mut Tx) -> Result<bool> {
    if let Some(known) = tx.cache::<Cache>().may_have_before_hook {
        return Ok(known);
    }
    let found = tx.query_one(r#"SELECT 1 FROM user_table WHERE instr(definition, '"before":true')"#, params![])?;
    Ok(*tx.cache::<Cache>().may_have_before_hook.insert(found.is_some()))
}

pub(super) fn find_by_name(tx: &mut Tx, name: &str) -> Result<Option<CatalogueEntry>> {
    tx.query_one(&format!("{SELECT} WHERE name = ?"), params![name])?.map(entry_from_row).transpose()
}

pub(super) fn all(tx: &mut Tx) -> Result<Vec<CatalogueEntry>> {
    tx.query(&format!("{SELECT} ORDER BY name"), params![])?.into_iter().map(entry_from_row).collect()
}

fn names(tx: &mut Tx) -> Result<Vec<String>> {
    tx.query("SELECT name FROM user_table", params![])?.into_iter().map(|mut row| Ok(row.next()?)).collect()
}

/// Returns the number of tables, and an unused number for the next table.
pub(super) fn count_and_next_number(tx: &mut Tx) -> Result<(usize, i64)> {
    let found = tx.query_one("SELECT count(*), coalesce(max(number), 0) + 1 FROM user_table", params![])?;
    found.map_or(Ok((0, 1)), |mut row| Ok((row.next()?, row.next()?)))
}

pub(super) fn save(tx: &mut Tx, entry: &CatalogueEntry) -> Result<()> {
    let upsert = "INSERT INTO user_table VALUES (?, ?, ?, ?, ?, ?)
        ON CONFLICT (name) DO UPDATE SET definition = excluded.definition, updated_at = excluded.updated_at";
    let CatalogueEntry { id, number, name, created_at, updated_at, definition } = entry;
    tx.execute(upsert, params![name, id, number, created_at, updated_at, to_text(definition)?])?;
    tx.invalidate::<Cache>();
    Ok(())
}

/// Records that a deleted flow no longer declares anything. What only it declared stays, as if the API had added it.
pub(crate) fn forget_flow(tx: &mut Tx, flow: &str) -> Result<()> {
    let source = Some(flow.to_owned());
    for mut entry in all(tx)? {
        let mut changed = entry.definition.features_by.remove(&source);
        for column in &mut entry.definition.columns {
            changed |= column.declared_by.remove(&source);
        }
        if changed {
            save(tx, &entry)?;
        }
    }
    Ok(())
}

pub(super) fn remove(tx: &mut Tx, id: Ulid) -> Result<()> {
    tx.execute("DELETE FROM user_table WHERE id = ?", params![id])?;
    tx.invalidate::<Cache>();
    Ok(())
}

fn entry_from_row(mut row: Row) -> Result<CatalogueEntry> {
    Ok(CatalogueEntry {
        id: row.next()?,
        number: row.next()?,
        name: row.next()?,
        created_at: row.next()?,
        updated_at: row.next()?,
        definition: from_text(row.next()?)?,
    })
}

fn no_such_table(name: &str, known: &[String]) -> Fault {
    let hint = match did_you_mean(name, known.iter().map(String::as_str)) {
        Some(close) => format!("did you mean `{close}`?"),
        None => "declare it under `tables` and deploy".into(),
    };
    let name = excerpt(name);
    Fault::new(Code::TABLE_NOT_FOUND, format!("there is no table `{name}`; {hint}"))
        .with_details(json!({ "table": name }))
}
