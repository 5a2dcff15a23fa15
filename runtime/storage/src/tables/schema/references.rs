//! Checks what declarations say about columns and other tables, and derives each table's indexes and dependents.

use runnel_flow::table::{OnDelete, Relation, RelationKind};
use runnel_flow::{ColumnSpec, ColumnType, TableSpec};
use runnel_types::{Code, Fault, did_you_mean};
use serde_json::json;

use super::Migration;
use super::fill::is_constant;
use crate::tables::behaviour::Behaviour;
use crate::tables::table::{CatalogueEntry, DELETED_AT, Dependent, ID, Index, IndexKind, Table};
use crate::tables::validate::{self, Violations};
use crate::tables::{access, catalogue};
use crate::{DataLimits, Result};

/// The indexes and dependents that the declarations require a table to have.
#[derive(Clone, Default)]
pub(super) struct Requirements {
    pub indexes: Vec<Index>,
    pub dependents: Vec<Dependent>,
}

impl Migration<'_> {
    /// Creates the join tables that a table's relations need and that do not exist yet.
    pub(super) fn create_join_tables(&mut self, spec: &TableSpec) -> Result<()> {
        for relation in spec.features.relations.values() {
            let Some(through) = &relation.through else { continue };
            if catalogue::find_by_name(self.tx, &through.table)?.is_none() {
                let key = |name: &String| ColumnSpec { name: name.clone(), required: true, ..ColumnSpec::default() };
                let columns = vec![key(&relation.key), key(&through.target_key)];
                self.create(&TableSpec { name: through.table.clone(), columns, ..TableSpec::default() }, &[])?;
            }
        }
        Ok(())
    }

    /// Checks all of the tenant's tables, and returns their requirements in the order of `entries`.
    pub(super) fn check_references(&mut self, entries: &[CatalogueEntry]) -> Vec<Requirements> {
        let tables: Vec<_> = entries.iter().map(|entry| Table::new(entry.clone(), None)).collect();
        let mut requirements = vec![Requirements::default(); tables.len()];
        for (own, table) in tables.iter().enumerate() {
            match own_indexes(table) {
                Ok(indexes) => requirements[own].indexes.extend(indexes),
                Err(fault) => self.report_problem(&table.entry, &format!("an index is wrong: {}", fault.message)),
            }
            if let Err(fault) = check_own(table, self.tx.limits()).and_then(|()| check_created_rows(table, &tables)) {
                self.report_problem(&table.entry, &fault.message);
            }
            for (name, relation) in &table.features().relations {
                let clash = table.position(name).map(|_| invalid("a column has the same name".into()));
                if let Err(fault) =
                    clash.map_or_else(|| add_relation_requirements(own, relation, &tables, &mut requirements), Err)
                {
                    self.report_problem(&table.entry, &format!("its relation `{name}` would break: {}", fault.message));
                }
            }
        }
        requirements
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
    // The id leads, because SQLite would prefer an index that starts with `_deleted_at` to those of the user's columns.
    let live_rows = || Index { columns: vec![ID.into(), DELETED_AT.into()], kind: IndexKind::SoftDelete };
    indexes.extend(table.features().soft_delete.then(live_rows));
    Ok(indexes)
}

/// Checks that defaults, bounds, rules, states and permissions fit the columns.
fn check_own(table: &Table, limits: &DataLimits) -> Result<(), Fault> {
    // The result is not kept, because all of the tenant's tables are checked together.
    Behaviour::compile(table)
        .map_err(|fault| invalid(format!("its rules or states would break: {}", fault.message)))?;
    let mut violations = Violations::default();
    for column in table.columns() {
        let default = column.spec.default.as_ref().filter(|default| is_constant(default));
        if default
            .is_some_and(|default| validate::check_value(&column.spec, limits, default, &mut violations).is_none())
        {
            return Err(invalid(format!("a default is wrong: {}", violations.first_message())));
        }
    }
    for permission in table.features().permissions.iter().flatten() {
        // A condition that depends on the API key can only be evaluated for a request, so only its column is checked
        // here.
        let mut permission = permission.clone();
        permission
            .conditions
            .keys()
            .try_for_each(|key| table.field(key.rsplit_once('.').map_or(key, |(name, _)| name)).map(drop))
            .and_then(|()| {
                permission.conditions.retain(|_, value| is_constant(value));
                access::conditions(table, &permission, &json!(null), 0)
            })
            .map_err(|fault| invalid(format!("a permission would break: {}", fault.message)))?;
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
        checked.map_err(|fault| invalid(format!("a transition's `create` would break: {}", fault.message)))?;
    }
    Ok(())
}

/// Checks a relation of `tables[own]`, and adds what it requires of the tables that it involves.
fn add_relation_requirements(
    own: usize,
    relation: &Relation,
    tables: &[Table],
    requirements: &mut [Requirements],
) -> Result<(), Fault> {
    let (target, holder) = (find(tables, &relation.table)?, find(tables, relation.key_table())?);
    let mut ends = vec![(own, &relation.key, relation.on_delete)];
    ends.extend(relation.through.iter().map(|through| (target, &through.target_key, OnDelete::Detach)));
    for (end, key, on_delete) in ends {
        let table = &tables[holder];
        let column = &table.columns()[table.index_of(key)?];
        if column.spec.kind != ColumnType::String {
            return Err(invalid(format!("`{key}` of `{}` holds ids, so it must be a string column", table.name)));
        }
        if column.spec.required && on_delete == OnDelete::SetNull {
            return Err(invalid(format!(
                "`{key}` of `{}` is required, so `on_delete` cannot be `set_null`",
                table.name
            )));
        }
        let index = |kind| Index { columns: vec![column.sql_name.clone()], kind };
        requirements[holder].indexes.push(index(IndexKind::Plain));
        requirements[holder]
            .indexes
            .extend((relation.kind == RelationKind::OneToOne).then(|| index(IndexKind::UniqueAmongLive)));
        let (dependent, dependents) =
            (Dependent { table: table.name.clone(), key: key.clone(), on_delete }, &mut requirements[end].dependents);
        if !dependents.contains(&dependent) {
            dependents.push(dependent);
        }
    }
    Ok(())
}

fn find(tables: &[Table], name: &str) -> Result<usize, Fault> {
    tables.iter().position(|table| table.name == name).ok_or_else(|| {
        let close = did_you_mean(name, tables.iter().map(|table| table.name.as_str()));
        invalid(format!(
            "it needs the table `{name}`{}",
            close.map(|close| format!("; did you mean `{close}`?")).unwrap_or_default()
        ))
    })
}

fn invalid(message: String) -> Fault {
    Fault::new(Code::VALIDATION_FAILED, message)
}
