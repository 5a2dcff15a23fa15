//! The `table` interface in memory. It knows which columns are unique, but not their types or relations.
//! Every table keeps its deleted rows, to be restored.

use std::cmp::Ordering;

use serde_json::Map;

use super::{Result, State, error, invalid, limit, object, with};
use crate::wit::table::{
    AggregateOptions, Aggregated, Filter, Operator, Page, QueryOptions, Selection, Statistic, Upserted,
};
use crate::{Value, json};

/// The largest page of rows.
const MAX_LIMIT: u32 = 1000;

#[derive(Clone, Default)]
pub struct Table {
    pub unique: Vec<String>,
    pub rows: Vec<Value>,
    pub deleted: Vec<Value>,
}

fn read(state: &State, name: &str) -> Result<Table> {
    let missing = || error("NOT_FOUND", format!("there is no table `{name}`; declare it with `Host::with_table`"));
    state.tables.get(name).cloned().ok_or_else(missing)
}

/// Works on a copy, so that a refused change leaves nothing behind.
fn change<T>(name: &str, work: impl FnOnce(&mut State, &mut Table) -> Result<T>) -> Result<T> {
    with(|state| {
        let mut table = read(state, name)?;
        let result = work(state, &mut table)?;
        for column in &table.unique {
            let mut seen = std::collections::HashSet::new();
            if !table.rows.iter().map(|row| &row[column]).all(|value| value.is_null() || seen.insert(value)) {
                return Err(error("CONFLICT", format!("another row of `{name}` has this `{column}`")));
            }
        }
        state.tables.insert(name.into(), table);
        Ok(result)
    })
}

fn add(state: &mut State, table: &mut Table, mut row: Map<String, Value>) -> String {
    let id = state.new_id();
    row.insert("_id".into(), id.clone().into());
    row.extend(["_created_at", "_updated_at"].map(|column| (column.into(), state.now.into())));
    table.rows.push(row.into());
    id
}

fn merge(state: &State, row: &mut Value, changes: &Map<String, Value>) {
    for (column, value) in changes {
        row[column] = value.clone();
    }
    row["_updated_at"] = state.now.into();
}

fn compare(a: &Value, b: &Value) -> Option<Ordering> {
    match (a, b) {
        (Value::Number(a), Value::Number(b)) => match (a.as_i64(), b.as_i64()) {
            (Some(a), Some(b)) => Some(a.cmp(&b)),
            _ => a.as_f64().partial_cmp(&b.as_f64()),
        },
        (Value::String(a), Value::String(b)) => Some(a.cmp(b)),
        (Value::Bool(a), Value::Bool(b)) => Some(a.cmp(b)),
        _ => (a == b).then_some(Ordering::Equal),
    }
}

/// Null is the least.
fn order(a: &Value, b: &Value) -> Ordering {
    compare(a, b).unwrap_or_else(|| b.is_null().cmp(&a.is_null()))
}

fn matches(row: &Value, filters: &[Filter]) -> bool {
    filters.iter().all(|filter| {
        let (cell, value) = (&row[&filter.column], json::parse::<Value>(&filter.value).unwrap_or_default());
        let order = compare(cell, &value);
        let listed = || value.as_array().into_iter().flatten().any(|item| compare(cell, item) == Some(Ordering::Equal));
        let lower = |value: &Value| value.as_str().map(str::to_lowercase);
        match filter.op {
            Operator::Eq => order == Some(Ordering::Equal),
            Operator::Neq => order != Some(Ordering::Equal),
            Operator::Gt => order.is_some_and(Ordering::is_gt),
            Operator::Gte => order.is_some_and(Ordering::is_ge),
            Operator::Lt => order.is_some_and(Ordering::is_lt),
            Operator::Lte => order.is_some_and(Ordering::is_le),
            Operator::Like => lower(cell).zip(lower(&value)).is_some_and(|(cell, part)| cell.contains(&part)),
            Operator::OneOf => listed(),
            Operator::NoneOf => !listed(),
        }
    })
}

fn selector(selection: &Selection) -> Result<impl Fn(&Value) -> bool> {
    if matches!(selection, Selection::Matching(filters) if filters.is_empty()) {
        return Err(invalid("give an id or at least one filter"));
    }
    Ok(move |row: &Value| match selection {
        Selection::Id(id) => row["_id"] == *id,
        Selection::Matching(filters) => matches(row, filters),
    })
}

pub fn insert(name: &str, row: &str) -> Result<String> {
    change(name, |state, table| Ok(add(state, table, object(row)?)))
}

pub fn insert_batch(name: &str, rows: &[String]) -> Result<Vec<String>> {
    change(name, |state, table| rows.iter().map(|row| Ok(add(state, table, object(row)?))).collect())
}

pub fn upsert(name: &str, row: &str, key: Option<&str>) -> Result<Upserted> {
    let row = object(row)?;
    change(name, |state, table| {
        let usable = |column: &&String| row.contains_key(*column) && key.is_none_or(|key| key == *column);
        let [key] = table.unique.iter().filter(usable).collect::<Vec<_>>()[..] else {
            return Err(invalid("`key` must name one unique column of the row"));
        };
        match table.rows.iter_mut().find(|old| old[key] == row[key]) {
            Some(old) => {
                merge(state, old, &row);
                Ok(Upserted { row_id: old["_id"].as_str().unwrap_or_default().into(), created: false })
            }
            None => Ok(Upserted { row_id: add(state, table, row), created: true }),
        }
    })
}

pub fn get(name: &str, id: &str, _include: &[String]) -> Result<Option<String>> {
    Ok(with(|state| read(state, name))?.rows.iter().find(|row| row["_id"] == id).map(Value::to_string))
}

pub fn query(name: &str, options: &QueryOptions) -> Result<Page> {
    let mut rows = with(|state| read(state, name))?.rows;
    rows.retain(|row| matches(row, &options.filters));
    for key in options.order_by.iter().rev() {
        rows.sort_by(|a, b| {
            let ascending = order(&a[&key.column], &b[&key.column]);
            if key.descending { ascending.reverse() } else { ascending }
        });
    }
    let start = match &options.cursor {
        Some(cursor) => cursor.parse().map_err(|_| invalid("`cursor` is not the `next_cursor` of a page"))?,
        None => options.offset.unwrap_or(0) as usize,
    };
    let page: Vec<_> = rows.iter().skip(start).take(limit(options.limit, MAX_LIMIT)?).map(Value::to_string).collect();
    let end = start + page.len();
    Ok(Page { rows: page, total: rows.len() as u64, next_cursor: (end < rows.len()).then(|| end.to_string()) })
}

pub fn update(name: &str, selection: &Selection, changes: &str) -> Result<u64> {
    let (selected, changes) = (selector(selection)?, object(changes)?);
    change(name, |state, table| {
        let rows: Vec<_> = table.rows.iter_mut().filter(|row| selected(row)).collect();
        let count = rows.len() as u64;
        rows.into_iter().for_each(|row| merge(state, row, &changes));
        Ok(count)
    })
}

pub fn delete(name: &str, selection: &Selection) -> Result<u64> {
    let selected = selector(selection)?;
    change(name, |_, table| {
        let before = table.deleted.len();
        table.deleted.extend(table.rows.extract_if(.., |row| selected(row)));
        Ok((table.deleted.len() - before) as u64)
    })
}

pub fn restore(name: &str, id: &str) -> Result<bool> {
    change(name, |_, table| {
        let before = table.rows.len();
        table.rows.extend(table.deleted.extract_if(.., |row| row["_id"] == id));
        table.rows.sort_by(|a, b| order(&a["_id"], &b["_id"]));
        Ok(table.rows.len() > before)
    })
}

pub fn count(name: &str, filters: &[Filter]) -> Result<u64> {
    Ok(with(|state| read(state, name))?.rows.iter().filter(|row| matches(row, filters)).count() as u64)
}

pub fn aggregate(name: &str, options: &AggregateOptions) -> Result<Aggregated> {
    let mut rows = with(|state| read(state, name))?.rows;
    rows.retain(|row| matches(row, &options.filters));
    for column in options.group_by.iter().rev() {
        rows.sort_by(|a, b| order(&a[column], &b[column]));
    }
    let key =
        |row: &Value| options.group_by.iter().map(|column| (column.clone(), row[column].clone())).collect::<Value>();
    let describe = |rows: &[Value]| {
        let mut group = serde_json::json!({ "group": key(rows.first().unwrap_or(&Value::Null)), "count": rows.len() });
        for measure in &options.measures {
            let values: Vec<_> =
                rows.iter().map(|row| &row[&measure.column]).filter(|value| !value.is_null()).collect();
            let (part, figure) = figure(measure.statistic, &values);
            group[part][&measure.column] = figure;
        }
        group.to_string()
    };
    let all: Vec<_> = match options.group_by[..] {
        [] => vec![describe(&rows)],
        _ => rows.chunk_by(|a, b| key(a) == key(b)).map(describe).collect(),
    };
    let (start, length) = (options.offset.unwrap_or(0) as usize, limit(options.limit.or(Some(MAX_LIMIT)), MAX_LIMIT)?);
    let has_more = all.len() > start.saturating_add(length);
    Ok(Aggregated { groups: all.into_iter().skip(start).take(length).collect(), has_more })
}

fn figure(statistic: Statistic, values: &[&Value]) -> (&'static str, Value) {
    let number = |float: f64| if float.fract() == 0.0 { Value::from(float as i64) } else { float.into() };
    let sum: f64 = values.iter().filter_map(|value| value.as_f64()).sum();
    let values = values.iter().copied();
    match statistic {
        Statistic::Sum => ("sum", number(sum)),
        Statistic::Avg => ("avg", number(sum / values.len() as f64)),
        Statistic::Min => ("min", values.min_by(|a, b| order(a, b)).cloned().into()),
        Statistic::Max => ("max", values.max_by(|a, b| order(a, b)).cloned().into()),
    }
}
