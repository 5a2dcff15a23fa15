//! Adds related rows to a page of rows. Each relation costs one query, or two if it has a join table, however long the
//! page is.

use std::collections::HashMap;

use indexmap::IndexMap;
use runnel_db::params;
use runnel_flow::table::{Relation, RelationKind};
use runnel_types::{Code, Fault, did_you_mean, json};
use serde_json::Value;
use ulid::Ulid;

use super::access::{self, Deleted};
use super::catalogue;
use super::filter::{Condition, invalid_query};
use super::pipeline::with_numbers;
use super::table::{Table, id_text};
use crate::data::check::excerpt;
use crate::{Actor, Result, Tx};

/// The most relations in one include path. The path `lines.product.maker` has three.
const MAX_DEPTH: usize = 4;

/// The most related rows that one relation may add to a page.
const MAX_ROWS: usize = 10_000;
const MAX_BYTES: usize = 8 << 20;

/// Adds the related rows that the actor may read. A path is a relation's name, or several with dots between them.
pub(super) fn for_actor(tx: &mut Tx, actor: &Actor, table: &Table, rows: &mut [Value], paths: &[String]) -> Result<()> {
    let mut subpaths: IndexMap<&str, Vec<String>> = IndexMap::new();
    for path in paths {
        if path.matches('.').count() >= MAX_DEPTH {
            return Err(invalid_query(format!(
                "`include` may follow {MAX_DEPTH} relations in a row, not `{}`",
                excerpt(path)
            ))
            .into());
        }
        let (name, rest) =
            path.split_once('.').map_or((path.as_str(), None), |(name, rest)| (name, Some(rest.to_owned())));
        subpaths.entry(name).or_default().extend(rest);
    }
    for (name, subpaths) in subpaths {
        let relation = relation(table, name)?;
        access::check_granted(tx, &relation.table)?;
        let target = catalogue::table_for(tx, &relation.table, actor)?;
        let readable = access::readable(&target, actor, Deleted::Hide, tx.now())?;
        let mut related = Related::fetch(tx, relation, &target, rows, readable)?;
        for_actor(tx, actor, &target, &mut related.rows, &subpaths)?;
        related.attach(name, relation, rows)?;
    }
    Ok(())
}

/// Adds all live rows of one relation, in the form that a table's expressions see. Permissions do not apply.
pub(super) fn for_rules(tx: &mut Tx, table: &Table, rows: &mut [Value], name: &str) -> Result<()> {
    let relation = relation(table, name)?;
    let target = catalogue::table(tx, &relation.table)?;
    let mut related = Related::fetch(tx, relation, &target, rows, Condition::live())?;
    related.rows = related.rows.iter().map(|row| with_numbers(&target, row).into_owned()).collect();
    Ok(related.attach(name, relation, rows)?)
}

fn relation<'a>(table: &'a Table, name: &str) -> Result<&'a Relation, Fault> {
    let relations = &table.features().relations;
    relations.get(name).ok_or_else(|| {
        let close = did_you_mean(name, relations.keys().map(String::as_str));
        let hint = close.map_or("declare it under `relations`".into(), |close| format!("did you mean `{close}`?"));
        invalid_query(format!("the table `{}` has no relation `{}`; {hint}", table.name, excerpt(name)))
    })
}

struct Related {
    rows: Vec<Value>,
    /// Maps the id of each parent row to the indexes of its related rows in `rows`.
    by_parent: HashMap<String, Vec<usize>>,
}

impl Related {
    fn fetch(tx: &mut Tx, relation: &Relation, target: &Table, parents: &[Value], visible: Condition) -> Result<Self> {
        // The ids are passed as one JSON parameter, so that the statement is the same for pages of any length.
        let among = |column: &str, value: &str, list: Value| Condition {
            terms: vec![format!("{column} IN (SELECT {value} FROM json_each(?))")],
            values: params![list.to_string()],
        };
        let parents: Value = parents.iter().map(id_text).collect();
        let mut by_parent: HashMap<String, Vec<usize>> = HashMap::new();
        let Some(through) = &relation.through else {
            let key = target.field(&relation.key)?;
            let rows = select(tx, target, among(key.sql_name, "value", parents).and(visible))?;
            for (index, row) in rows.iter().enumerate() {
                by_parent.entry(row[key.name].as_str().unwrap_or_default().to_owned()).or_default().push(index);
            }
            return Ok(Self { rows, by_parent });
        };

        let join = catalogue::table(tx, &through.table)?;
        let pairs =
            select(tx, &join, among(join.field(&relation.key)?.sql_name, "value", parents).and(Condition::live()))?;
        let other_end = |pair: &Value| Ulid::from_string(pair[&through.target_key].as_str()?).ok();
        let ids: Value = pairs.iter().filter_map(other_end).map(|id| hex::encode(id.to_bytes())).collect();
        let rows = select(tx, target, among("_id", "unhex(value)", ids).and(visible))?;
        let positions: HashMap<_, _> = rows.iter().enumerate().map(|(index, row)| (id_text(row), index)).collect();
        for pair in &pairs {
            let index = pair[&through.target_key].as_str().and_then(|id| positions.get(id));
            by_parent.entry(pair[&relation.key].as_str().unwrap_or_default().to_owned()).or_default().extend(index);
        }
        Ok(Self { rows, by_parent })
    }

    fn attach(self, name: &str, relation: &Relation, parents: &mut [Value]) -> Result<(), Fault> {
        // A related row is copied into each of its parents, so it counts once for each towards the limit.
        let sizes: Vec<_> = self.rows.iter().map(json::encoded_len).collect();
        if self.by_parent.values().flatten().map(|index| sizes[*index]).sum::<usize>() > MAX_BYTES {
            return Err(too_large(&relation.table));
        }
        for parent in parents {
            let mut own =
                self.by_parent.get(id_text(parent)).into_iter().flatten().map(|index| self.rows[*index].clone());
            parent[name] = if relation.kind == RelationKind::OneToOne { own.next().into() } else { own.collect() };
        }
        Ok(())
    }
}

fn select(tx: &mut Tx, table: &Table, rows: Condition) -> Result<Vec<Value>> {
    let select = format!("{}{} ORDER BY +_id LIMIT {}", table.select_sql, rows.clause(), MAX_ROWS + 1);
    match tx.query_within(&select, rows.values, MAX_BYTES) {
        Ok(rows) if rows.len() <= MAX_ROWS => rows.into_iter().map(|row| table.decode_with_aliases(row)).collect(),
        Ok(_) | Err(runnel_db::Error::TooLarge) => Err(too_large(&table.name).into()),
        Err(error) => Err(error.into()),
    }
}

fn too_large(table: &str) -> Fault {
    let mebibytes = MAX_BYTES >> 20;
    let message = format!(
        "the related rows of `{table}` are more than {MAX_ROWS} or {mebibytes} MiB; lower the `limit`, or query that table"
    );
    Fault::new(Code::RESULT_TOO_LARGE, message)
}
