//! Checks what declarations say about columns and other tables, and works out what each table needs because of it.

use runnel_flow::table::{OnDelete, Relation, RelationKind};
use runnel_flow::{ColumnSpec, ColumnType, TableSpec};
use runnel_types::{Code, Fault, did_you_mean};
use serde_json::json;

use super::Migration;
use super::fill::is_constant;
use crate::tables::table::{Dependent, Entry, Index, IndexKind, Table};
use crate::tables::validate::{self, Violations};
use crate::tables::{access, catalogue};
use crate::{DataLimits, Result};

/// What a table must have.
#[derive(Clone, Default)]
pub(super) struct Needs {
    pub indexes: Vec<Index>,
    pub dependents: Vec<Dependent>,
}

impl Migration<'_> {
    /// Makes the join tables that nobody has declared.
    pub(super) fn create_join_tables(&mut self, spec: &TableSpec) -> Result<()> {
        for relation in spec.features.relations.values() {
            let Some(through) = &relation.through else { continue };
            if catalogue::named(self.tx, &through.table)?.is_none() {
                let key = |name: &String| ColumnSpec { name: name.clone(), required: true, ..ColumnSpec::default() };
                let columns = vec![key(&relation.key), key(&through.target_key)];
                self.create(&TableSpec { name: through.table.clone(), columns, ..TableSpec::default() }, &[])?;
            }
        }
        Ok(())
    }

    /// Gives the needs of each of the tables, which are all that there are.
    pub(super) fn check_references(&mut self, entries: &[Entry]) -> Vec<Needs> {
        let tables: Vec<_> = entries.iter().map(|entry| Table::new(entry.clone(), None)).collect();
        let mut needs = vec![Needs::default(); tables.len()];
        for (own, table) in tables.iter().enumerate() {
            match own_indexes(table) {
                Ok(indexes) => needs[own].indexes.extend(indexes),
                Err(fault) => self.obstacle(&table.entry, &format!("an index is wrong: {}", fault.message)),
            }
            if let Err(fault) = check_own(table, self.tx.limits()).and_then(|()| check_created_rows(table, &tables)) {
                self.obstacle(&table.entry, &fault.message);
            }
            for (name, relation) in &table.features().relations {
                let clash = table.position(name).map(|_| wrong("a column has the same name".into()));
                if let Err(fault) = clash.map_or_else(|| follow(own, relation, &tables, &mut needs), Err) {
                    self.obstacle(&table.entry, &format!("its relation `{name}` would break: {}", fault.message));
                }
            }
        }
        needs
    }
}

fn own_indexes(table: &Table) -> Result<Vec<Index>, Fault> {
    let kind = |unique| if unique { IndexKind::Unique } else { IndexKind::Plain };
    let indexed = table.columns().iter().filter(|column| column.spec.unique || column.spec.index);
    let mut indexes: Vec<_> = indexed
        .map(|column| Index { columns: vec![column.sql_name.clone()], kind: kind(column.spec.unique) })
        .collect();
    for index in &table.features().indexes {
        let columns = index.columns.iter().map(|name| Ok(table.field(name)?.sql_name.to_owned()));
        indexes.push(Index { columns: columns.collect::<Result<_, Fault>>()?, kind: kind(index.unique) });
    }
    Ok(indexes)
}

/// Checks that defaults, bounds, rules, states and permissions fit the columns.
fn check_own(table: &Table, limits: &DataLimits) -> Result<(), Fault> {
    table.behaviour().map_err(|fault| wrong(format!("its rules or states would break: {}", fault.message)))?;
    let mut found = Violations::default();
    for column in table.columns() {
        let default = column.spec.default.as_ref().filter(|default| is_constant(default));
        if default.is_some_and(|default| validate::typed(&column.spec, limits, default, &mut found).is_none()) {
            return Err(wrong(format!("a default is wrong: {}", found.first_message())));
        }
    }
    for permission in table.features().permissions.iter().flatten() {
        // What depends on the key can only be judged when one asks.
        let mut permission = permission.clone();
        permission
            .conditions
            .keys()
            .try_for_each(|key| table.field(key.rsplit_once('.').map_or(key, |(name, _)| name)).map(drop))
            .and_then(|()| {
                permission.conditions.retain(|_, value| is_constant(value));
                access::conditions(table, &permission, &json!(null), 0)
            })
            .map_err(|fault| wrong(format!("a permission would break: {}", fault.message)))?;
    }
    Ok(())
}

fn check_created_rows(table: &Table, tables: &[Table]) -> Result<(), Fault> {
    let transitions = table.features().states.iter().flat_map(|states| &states.transitions);
    for new in transitions.flat_map(|transition| &transition.create) {
        let checked = find(tables, &new.table).and_then(|index| {
            let target = &tables[index];
            let mut columns = new.row.keys().filter(|name| !target.features().relations.contains_key(*name));
            columns.try_for_each(|name| target.index_of(name).map(drop))
        });
        checked.map_err(|fault| wrong(format!("a transition's `create` would break: {}", fault.message)))?;
    }
    Ok(())
}

/// Notes what a relation of `tables[own]` asks of the tables that it touches.
fn follow(own: usize, relation: &Relation, tables: &[Table], needs: &mut [Needs]) -> Result<(), Fault> {
    let (target, holder) = (find(tables, &relation.table)?, find(tables, relation.holder())?);
    let mut ends = vec![(own, &relation.key, relation.on_delete)];
    ends.extend(relation.through.iter().map(|through| (target, &through.target_key, OnDelete::Detach)));
    for (end, key, on_delete) in ends {
        let table = &tables[holder];
        let column = &table.columns()[table.index_of(key)?];
        if column.spec.kind != ColumnType::String {
            return Err(wrong(format!("`{key}` of `{}` holds ids, so it must be a string column", table.name)));
        }
        if column.spec.required && on_delete == OnDelete::SetNull {
            return Err(wrong(format!("`{key}` of `{}` is required, so `on_delete` cannot be `set_null`", table.name)));
        }
        let index = |kind| Index { columns: vec![column.sql_name.clone()], kind };
        needs[holder].indexes.push(index(IndexKind::Plain));
        needs[holder]
            .indexes
            .extend((relation.kind == RelationKind::OneToOne).then(|| index(IndexKind::UniqueAmongLive)));
        let (dependent, dependents) =
            (Dependent { table: table.name.clone(), key: key.clone(), on_delete }, &mut needs[end].dependents);
        if !dependents.contains(&dependent) {
            dependents.push(dependent);
        }
    }
    Ok(())
}

fn find(tables: &[Table], name: &str) -> Result<usize, Fault> {
    tables.iter().position(|table| table.name == name).ok_or_else(|| {
        let close = did_you_mean(name, tables.iter().map(|table| table.name.as_str()));
        wrong(format!(
            "it needs the table `{name}`{}",
            close.map(|close| format!("; did you mean `{close}`?")).unwrap_or_default()
        ))
    })
}

fn wrong(message: String) -> Fault {
    Fault::new(Code::VALIDATION_FAILED, message)
}
