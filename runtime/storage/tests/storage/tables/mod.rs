//! Tests of users' tables, and the helpers that they share.

mod limits;
mod queries;
mod relations;
mod rows;
mod rules;
mod schema;

use runnel_flow::TableSpec;
use runnel_storage::tables::{self, Delete, Filter, Get, Insert, Operator, Query, SchemaChange, Selection, Update};
use runnel_storage::{Error, Result};
use runnel_types::Fault;
use serde_json::Value;

use crate::support::Db;

/// Deploys tables, given as the value of a file's `tables` key.
fn try_deploy(db: &Db, declared: Value) -> Result<Vec<SchemaChange>> {
    let spec = |(name, table): (&String, &Value)| TableSpec::from_json(name, table).unwrap();
    let specs: Vec<_> = declared.as_object().unwrap().iter().map(spec).collect();
    db.advance(1);
    db.write(move |tx| tables::deploy(tx, &specs))
}

/// Deploys tables and returns the descriptions of the migration's steps.
#[track_caller]
fn deploy(db: &Db, declared: Value) -> Vec<String> {
    try_deploy(db, declared).unwrap().into_iter().map(|step| step.description).collect()
}

#[track_caller]
fn expect_refused<T: std::fmt::Debug>(result: Result<T>, code: &str) -> Fault {
    match result {
        Err(Error::Refused(fault)) if fault.code == code => fault,
        other => panic!("should have been refused with {code}: {other:?}"),
    }
}

fn insert(table: &str, row: Value) -> Insert {
    Insert { table: table.into(), row }
}

#[track_caller]
fn add(db: &Db, table: &str, row: Value) -> String {
    db.run(insert(table, row)).to_string()
}

fn update(table: &str, id: &str, changes: Value) -> Update {
    Update { table: table.into(), selection: Selection::Id(id.into()), changes }
}

fn delete(table: &str, id: &str) -> Delete {
    Delete { table: table.into(), selection: Selection::Id(id.into()) }
}

fn query(table: &str) -> Query {
    Query { table: table.into(), ..Query::default() }
}

fn filter(column: &str, op: Operator, value: Value) -> Filter {
    Filter { column: column.into(), op, value }
}

/// Reads a row with the given relations included. Returns null if there is no such row.
#[track_caller]
fn get(db: &Db, table: &str, id: &str, include: &[&str]) -> Value {
    let include = include.iter().map(|name| (*name).to_owned()).collect();
    db.run(Get { table: table.into(), id: id.into(), include, ..Get::default() }).unwrap_or_default()
}

/// Returns one field of each object in a list.
fn pluck(list: &Value, field: &str) -> Value {
    list.as_array().unwrap().iter().map(|item| item[field].clone()).collect()
}

/// Returns one column of all rows, oldest first.
#[track_caller]
fn column(db: &Db, table: &str, name: &str) -> Value {
    pluck(&db.run(query(table)).rows.into(), name)
}

/// Formats each violation of an error as `FIELD:RULE`.
fn violations(fault: &Fault) -> Vec<String> {
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    fault.details.as_array().unwrap().iter().map(|it| format!("{}:{}", text(&it["field"]), text(&it["rule"]))).collect()
}
