//! Related rows that are written along with the row that they belong to.

use std::collections::{HashMap, HashSet};

use runnel_flow::table::{Action, Relation, RelationKind, WriteMode};
use serde_json::{Map, Value, json};
use ulid::Ulid;

use super::{Authority, Pipeline};
use crate::Result;
use crate::data::check::{describe, excerpt};
use crate::tables::access::{self, Deleted};
use crate::tables::filter::Condition;
use crate::tables::table::{ID, SYSTEM_COLUMNS, Table, id_of};
use crate::tables::{Selection, catalogue, statements};

const RULE: &str = "relation";

/// Takes the related rows out of a write's input.
pub(super) fn take(table: &Table, input: &mut Value) -> Vec<(String, Value)> {
    let Some(fields) = input.as_object_mut() else { return Vec::new() };
    table.features().relations.keys().filter_map(|name| fields.shift_remove_entry(name)).collect()
}

/// One related row as it was given.
struct Item {
    id: Option<String>,
    delete: bool,
    fields: Map<String, Value>,
}

/// The rows on the other side of a relation from one row.
struct Side<'a> {
    relation: &'a Relation,
    parent: Ulid,
    target: &'a Table,
    /// The table with the key: `target`, or the join table.
    holder: &'a Table,
    /// The rows of `holder` that belong to the parent, by the id of the related row.
    current: HashMap<String, Vec<Value>>,
}

impl Pipeline<'_> {
    pub(super) fn write_related(&mut self, table: &Table, parent: Ulid, name: &str, given: Value) -> Result<()> {
        let relation = &table.features().relations[name];
        let (mode, mut items) = match parse(relation, given) {
            Ok(parsed) => parsed,
            Err(problem) => {
                self.found.report(Some(name), RULE, || format!("`{name}` {problem}"));
                return Ok(());
            }
        };
        access::reach(self.tx, &relation.table)?;
        let target = catalogue::table_for(self.tx, &relation.table, self.actor)?;
        let holder = catalogue::table_for(self.tx, relation.holder(), self.actor)?;
        let own = Condition::referring(&holder, &relation.key, parent)?.and(Condition::live());
        let other_end = relation.through.as_ref().map_or(ID, |through| &through.target_key);
        let mut side = Side { relation, parent, target: &target, holder: &holder, current: HashMap::new() };
        let mut order = Vec::new();
        for row in statements::load(self.tx, &holder, own)? {
            let id = row[other_end].as_str().unwrap_or_default().to_owned();
            order.push(id.clone());
            side.current.entry(id).or_default().push(row);
        }
        if let (RelationKind::OneToOne, WriteMode::Diff, [item]) = (relation.kind, mode, &mut items[..]) {
            item.id = item.id.take().or_else(|| order.first().cloned());
        }

        // Rows go before others come, which frees their unique values.
        if mode == WriteMode::Replace {
            let named: HashSet<_> = items.iter().filter_map(|item| item.id.as_ref()).collect();
            for id in order.iter().filter(|id| !named.contains(id)) {
                self.within(name, |this| this.part(&mut side, id))?;
            }
        }
        let mut items: Vec<_> = items.into_iter().enumerate().collect();
        items.sort_by_key(|(_, item)| !item.delete);
        for (index, item) in items {
            let step =
                if relation.kind == RelationKind::OneToOne { name.to_owned() } else { format!("{name}[{index}]") };
            self.within(&step, |this| this.write_item(&mut side, mode, item))?;
        }
        Ok(())
    }

    fn write_item(
        &mut self,
        side: &mut Side<'_>,
        mode: WriteMode,
        Item { id, delete, mut fields }: Item,
    ) -> Result<()> {
        let (is_paired, key) = (side.relation.through.is_some(), &side.relation.key);
        let parent = Value::from(side.parent.to_string());
        if !is_paired && fields.shift_remove(key).is_some_and(|given| given != parent) {
            self.found.report(Some(key), RULE, || {
                format!("`{key}` is set by the row that this one is nested in; leave it out")
            });
        }
        let Some(id) = id else {
            if delete {
                self.found.report(Some(ID), RULE, || "`_delete` needs the `_id` of the row".into());
                return Ok(());
            }
            if !is_paired {
                fields.insert(key.clone(), parent);
            }
            let id = self.tx.new_id();
            self.create(side.target, id.into(), fields.into(), Authority::Actor)?;
            return self.pair(side, &id.to_string());
        };

        let belongs = side.current.contains_key(&id);
        if belongs && mode == WriteMode::Append {
            return Ok(());
        }
        if belongs && delete {
            return self.part(side, &id);
        }
        let mut wanted = Condition::selecting(side.target, &Selection::Id(id.clone()))?.and(Condition::live());
        if is_paired {
            wanted = wanted.and(access::readable(side.target, self.actor, Deleted::Include, self.tx.now())?);
        }
        let row = statements::load(self.tx, side.target, wanted)?.pop().filter(|_| belongs || is_paired && !delete);
        let Some(row) = row else {
            let (id, table) = (excerpt(&id), &side.target.name);
            let which = if is_paired && !delete { "" } else { " that belongs to this one" };
            self.found.report(Some(ID), RULE, || format!("`{table}` has no row `{id}`{which}"));
            return Ok(());
        };
        if !fields.is_empty() && mode != WriteMode::Append {
            self.update(side.target, &row, fields.into(), Authority::Actor)?;
        }
        if belongs { Ok(()) } else { self.pair(side, &id) }
    }

    /// Adds a row to the join table, if the relation has one.
    fn pair(&mut self, side: &mut Side<'_>, target: &str) -> Result<()> {
        let Some(through) = &side.relation.through else { return Ok(()) };
        let (id, row) = (self.tx.new_id(), json!({ &side.relation.key: side.parent, &through.target_key: target }));
        side.current.entry(target.to_owned()).or_default();
        self.create(side.holder, id.into(), row, Authority::Actor)
    }

    /// Deletes a child, or the pairs that lead to a row.
    fn part(&mut self, side: &mut Side<'_>, id: &str) -> Result<()> {
        for row in side.current.remove(id).unwrap_or_default() {
            self.authorise(side.holder, Action::Delete, id_of(&row), Authority::Actor)?;
            self.remove(side.holder, row, false)?;
        }
        Ok(())
    }
}

/// Reads `{"_write_mode", "data"}`, or the data alone.
fn parse(relation: &Relation, given: Value) -> Result<(WriteMode, Vec<Item>), String> {
    let is_single = relation.kind == RelationKind::OneToOne;
    let is_wrapped = |fields: &Map<String, Value>| fields.contains_key("_write_mode") || !is_single;
    let (mode, data) = match given {
        Value::Object(mut fields) if is_wrapped(&fields) => {
            let mode = fields.remove("_write_mode").map(serde_json::from_value).transpose();
            let mode = mode.map_err(|_| "takes `diff`, `replace` or `append` as its `_write_mode`")?;
            let data = fields.remove("data").filter(|_| fields.is_empty());
            (mode, data.ok_or(r#"must be its rows, or {"_write_mode": ..., "data": ...}"#)?)
        }
        data => (None, data),
    };
    let mode = mode.unwrap_or(relation.write_mode);
    let (mode, items) = match data {
        Value::Null if is_single && mode != WriteMode::Append => (WriteMode::Replace, Vec::new()),
        Value::Null => (WriteMode::Append, Vec::new()),
        Value::Array(items) if is_single && items.len() > 1 => return Err("can have one row only".into()),
        Value::Array(items) => (mode, items),
        Value::Object(_) if is_single => (mode, vec![data]),
        other => return Err(format!("must be a list of rows, not {}", describe(&other))),
    };
    Ok((mode, items.into_iter().map(item).collect::<Result<_, _>>()?))
}

/// A row, or only its id.
fn item(given: Value) -> Result<Item, String> {
    let canonical = |id: String| Ulid::from_string(id.trim()).map_or(id, |id| id.to_string());
    let mut fields = match given {
        Value::String(id) => return Ok(Item { id: Some(canonical(id)), delete: false, fields: Map::new() }),
        Value::Object(fields) => fields,
        other => return Err(format!("must hold rows or their ids, not {}", describe(&other))),
    };
    let id = match fields.shift_remove(ID).unwrap_or_default() {
        Value::Null => None,
        Value::String(id) => Some(canonical(id)),
        other => return Err(format!("has a row whose `_id` is {}", describe(&other))),
    };
    let delete = fields.shift_remove("_delete").map_or(Some(false), |flag| flag.as_bool());
    if id.is_some() {
        fields.retain(|name, _| !SYSTEM_COLUMNS.contains(&name.as_str()));
    }
    Ok(Item { id, delete: delete.ok_or("has a row whose `_delete` is neither true nor false")?, fields })
}
