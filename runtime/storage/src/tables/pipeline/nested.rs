//! Writes the related rows that are nested in the input for their parent row.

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

/// Removes the related rows from a write's input, and returns them with the name of their relation.
pub(super) fn extract_related(table: &Table, input: &mut Value) -> Vec<(String, Value)> {
    let Some(fields) = input.as_object_mut() else { return Vec::new() };
    table.features().relations.keys().filter_map(|name| fields.shift_remove_entry(name)).collect()
}

/// One related row from a write's input.
struct NestedRow {
    id: Option<String>,
    delete: bool,
    fields: Map<String, Value>,
}

/// The stored rows that one parent row has in one relation.
struct RelatedRows<'a> {
    relation: &'a Relation,
    parent: Ulid,
    target: &'a Table,
    /// The table that has the relation's key column: either `target` or the join table.
    holder: &'a Table,
    /// The rows of `holder` that belong to the parent, keyed by the id of the related row.
    current: HashMap<String, Vec<Value>>,
}

impl Pipeline<'_> {
    pub(super) fn write_related(&mut self, table: &Table, parent: Ulid, name: &str, given: Value) -> Result<()> {
        let relation = &table.features().relations[name];
        let (mode, mut items) = match parse(relation, given) {
            Ok(parsed) => parsed,
            Err(problem) => {
                self.violations.report(Some(name), RULE, || format!("`{name}` {problem}"));
                return Ok(());
            }
        };
        access::check_granted(self.tx, &relation.table)?;
        let target = catalogue::table_for(self.tx, &relation.table, self.actor)?;
        let holder = catalogue::table_for(self.tx, relation.key_table(), self.actor)?;
        let own = Condition::referring(&holder, &relation.key, parent)?.and(Condition::live());
        let other_end = relation.through.as_ref().map_or(ID, |through| &through.target_key);
        let mut related = RelatedRows { relation, parent, target: &target, holder: &holder, current: HashMap::new() };
        let mut order = Vec::new();
        for row in statements::load(self.tx, &holder, own)? {
            let id = row[other_end].as_str().unwrap_or_default().to_owned();
            order.push(id.clone());
            related.current.entry(id).or_default().push(row);
        }
        if let (RelationKind::OneToOne, WriteMode::Diff, [item]) = (relation.kind, mode, &mut items[..]) {
            item.id = item.id.take().or_else(|| order.first().cloned());
        }

        // Rows are deleted before others are written, which frees their unique values.
        if mode == WriteMode::Replace {
            let named: HashSet<_> = items.iter().filter_map(|item| item.id.as_ref()).collect();
            for id in order.iter().filter(|id| !named.contains(id)) {
                self.descend(name, |this| this.unlink(&mut related, id))?;
            }
        }
        let mut items: Vec<_> = items.into_iter().enumerate().collect();
        items.sort_by_key(|(_, item)| !item.delete);
        for (index, item) in items {
            let step =
                if relation.kind == RelationKind::OneToOne { name.to_owned() } else { format!("{name}[{index}]") };
            self.descend(&step, |this| this.write_item(&mut related, mode, item))?;
        }
        Ok(())
    }

    fn write_item(
        &mut self,
        related: &mut RelatedRows<'_>,
        mode: WriteMode,
        NestedRow { id, delete, mut fields }: NestedRow,
    ) -> Result<()> {
        let (has_join_table, key) = (related.relation.through.is_some(), &related.relation.key);
        let parent = Value::from(related.parent.to_string());
        if !has_join_table && fields.shift_remove(key).is_some_and(|given| given != parent) {
            self.violations.report(Some(key), RULE, || {
                format!("`{key}` is set by the row that this one is nested in; leave it out")
            });
        }
        let Some(id) = id else {
            if delete {
                self.violations.report(Some(ID), RULE, || "`_delete` needs the `_id` of the row".into());
                return Ok(());
            }
            if !has_join_table {
                fields.insert(key.clone(), parent);
            }
            let id = self.tx.new_id();
            self.create(related.target, id.into(), fields.into(), Authority::Actor)?;
            return self.link(related, &id.to_string());
        };

        let belongs = related.current.contains_key(&id);
        if belongs && mode == WriteMode::Append {
            return Ok(());
        }
        if belongs && delete {
            return self.unlink(related, &id);
        }
        let mut wanted = Condition::selecting(related.target, &Selection::Id(id.clone()))?.and(Condition::live());
        if has_join_table {
            wanted = wanted.and(access::readable(related.target, self.actor, Deleted::Include, self.tx.now())?);
        }
        let row =
            statements::load(self.tx, related.target, wanted)?.pop().filter(|_| belongs || has_join_table && !delete);
        let Some(row) = row else {
            let (id, table) = (excerpt(&id), &related.target.name);
            let which = if has_join_table && !delete { "" } else { " that belongs to this one" };
            self.violations.report(Some(ID), RULE, || format!("`{table}` has no row `{id}`{which}"));
            return Ok(());
        };
        if !fields.is_empty() && mode != WriteMode::Append {
            self.update(related.target, &row, fields.into(), Authority::Actor)?;
        }
        if belongs { Ok(()) } else { self.link(related, &id) }
    }

    /// Links the parent to a row by inserting into the join table, if the relation has one.
    fn link(&mut self, related: &mut RelatedRows<'_>, target: &str) -> Result<()> {
        let Some(through) = &related.relation.through else { return Ok(()) };
        let (id, row) =
            (self.tx.new_id(), json!({ &related.relation.key: related.parent, &through.target_key: target }));
        related.current.entry(target.to_owned()).or_default();
        self.create(related.holder, id.into(), row, Authority::Actor)
    }

    /// Deletes a child row or, if the relation has a join table, the join rows that link the parent to that row.
    fn unlink(&mut self, related: &mut RelatedRows<'_>, id: &str) -> Result<()> {
        for row in related.current.remove(id).unwrap_or_default() {
            self.authorise(related.holder, Action::Delete, id_of(&row), Authority::Actor)?;
            self.remove(related.holder, row, false)?;
        }
        Ok(())
    }
}

/// Parses the input for one relation, which is either `{"_write_mode", "data"}` or the data alone.
fn parse(relation: &Relation, given: Value) -> Result<(WriteMode, Vec<NestedRow>), String> {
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
    Ok((mode, items.into_iter().map(parse_item).collect::<Result<_, _>>()?))
}

/// Parses one related row, which is given as an object or as its id.
fn parse_item(given: Value) -> Result<NestedRow, String> {
    let canonical = |id: String| Ulid::from_string(id.trim()).map_or(id, |id| id.to_string());
    let mut fields = match given {
        Value::String(id) => return Ok(NestedRow { id: Some(canonical(id)), delete: false, fields: Map::new() }),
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
    Ok(NestedRow { id, delete: delete.ok_or("has a row whose `_delete` is neither true nor false")?, fields })
}
