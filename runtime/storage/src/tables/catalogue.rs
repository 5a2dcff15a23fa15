//! Which tables exist.

use std::collections::HashMap;
use std::sync::Arc;

use runnel_db::{Row, params};
use runnel_types::{Code, Fault, Timestamp, did_you_mean};
use serde_json::json;
use ulid::Ulid;

use super::table::{Entry, Table};
use crate::data::check::excerpt;
use crate::encoding::{from_text, to_text};
use crate::{Actor, Result, Tx};

const SELECT: &str = "SELECT id, number, name, created_at, updated_at, definition FROM user_table";

#[derive(Default)]
struct Cache {
    /// By the name or id that they were asked for.
    current: HashMap<String, Arc<Table>>,
    /// By id and the time of a deployment.
    earlier: HashMap<(Ulid, Timestamp), Arc<Table>>,
    any_asks_first: Option<bool>,
}

/// Finds a table by its name, or else by its id.
pub(crate) fn table(tx: &mut Tx, name: &str) -> Result<Arc<Table>> {
    if let Some(table) = tx.cache::<Cache>().current.get(name) {
        return Ok(table.clone());
    }
    let entry = match (named(tx, name)?, Ulid::from_string(name)) {
        (None, Ok(id)) => tx.query_one(&format!("{SELECT} WHERE id = ?"), params![id])?.map(entry).transpose()?,
        (found, _) => found,
    };
    let Some(entry) = entry else { return Err(no_such_table(name, &names(tx)?).into()) };
    let table = Arc::new(Table::new(entry, None));
    tx.cache::<Cache>().current.insert(name.into(), table.clone());
    Ok(table)
}

/// Finds a table as the actor knows it: a run still sees the columns that there were when its version was deployed.
pub(super) fn table_for(tx: &mut Tx, name: &str, actor: &Actor) -> Result<Arc<Table>> {
    let table = table(tx, name)?;
    let (Some(retirement), Actor::Run { execution, .. }) = (table.last_retirement, actor) else { return Ok(table) };
    let Some(deployed) = deployed_at(tx, *execution)?.filter(|deployed| *deployed < retirement) else {
        return Ok(table);
    };
    let earlier = tx.cache::<Cache>().earlier.entry((table.id, deployed));
    Ok(earlier.or_insert_with(|| Arc::new(Table::new(table.entry.clone(), Some(deployed)))).clone())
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

/// Whether a table may have a `before` webhook. A wrong yes costs only time.
pub(crate) fn any_asks_first(tx: &mut Tx) -> Result<bool> {
    if let Some(known) = tx.cache::<Cache>().any_asks_first {
        return Ok(known);
    }
    let found = tx.query_one(r#"SELECT 1 FROM user_table WHERE instr(definition, '"before":true')"#, params![])?;
    Ok(*tx.cache::<Cache>().any_asks_first.insert(found.is_some()))
}

pub(super) fn named(tx: &mut Tx, name: &str) -> Result<Option<Entry>> {
    tx.query_one(&format!("{SELECT} WHERE name = ?"), params![name])?.map(entry).transpose()
}

pub(super) fn all(tx: &mut Tx) -> Result<Vec<Entry>> {
    tx.query(&format!("{SELECT} ORDER BY name"), params![])?.into_iter().map(entry).collect()
}

fn names(tx: &mut Tx) -> Result<Vec<String>> {
    tx.query("SELECT name FROM user_table", params![])?.into_iter().map(|mut row| Ok(row.next()?)).collect()
}

/// How many tables there are, and a number that none of them has.
pub(super) fn count_and_next_number(tx: &mut Tx) -> Result<(usize, i64)> {
    let found = tx.query_one("SELECT count(*), coalesce(max(number), 0) + 1 FROM user_table", params![])?;
    found.map_or(Ok((0, 1)), |mut row| Ok((row.next()?, row.next()?)))
}

pub(super) fn save(tx: &mut Tx, entry: &Entry) -> Result<()> {
    let upsert = "INSERT INTO user_table VALUES (?, ?, ?, ?, ?, ?)
        ON CONFLICT (name) DO UPDATE SET definition = excluded.definition, updated_at = excluded.updated_at";
    let Entry { id, number, name, created_at, updated_at, definition } = entry;
    tx.execute(upsert, params![name, id, number, created_at, updated_at, to_text(definition)?])?;
    *tx.cache() = Cache::default();
    Ok(())
}

pub(super) fn forget(tx: &mut Tx, id: Ulid) -> Result<()> {
    tx.execute("DELETE FROM user_table WHERE id = ?", params![id])?;
    *tx.cache() = Cache::default();
    Ok(())
}

fn entry(mut row: Row) -> Result<Entry> {
    Ok(Entry {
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
