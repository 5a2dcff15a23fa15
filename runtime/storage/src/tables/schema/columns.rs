//! Creates a table, and adds, renames, changes and hides its columns.

use runnel_flow::table::{Features, Source};
use runnel_flow::{ColumnSpec, ColumnType, TableSpec};
use runnel_types::Code;
use serde_json::{Value, json};

use super::{Migration, SchemaChangeKind as Kind};
use crate::Result;
use crate::error::refuse;
use crate::tables::decimal::Decimal;
use crate::tables::table::{CatalogueEntry, Column, Definition, Sources};
use crate::tables::{catalogue, cell};

/// The most tables that a tenant may have. It is limited because every connection reads the whole schema when it opens.
const MAX_TABLES: usize = 1000;

/// The most columns that a table may have, including hidden ones. SQLite allows 2,000.
const MAX_COLUMNS: usize = 1000;

/// The SQL definitions of the system columns. Ids increase, so an insert into a table without indexes only appends to
/// one B-tree. The last three columns are null in most rows and cost a byte each. Every table has them, so that
/// enabling a feature never has to alter a table.
const SYSTEM_COLUMNS: &str = "_id BLOB PRIMARY KEY, _created_at INTEGER NOT NULL, _updated_at INTEGER NOT NULL, \
    _execution_id BLOB, _deleted_at INTEGER, _deleted_with BLOB";

/// Updates the set of files that declare something. Each source of this deploy is added if it `declares` the thing, and
/// removed if not. Files outside this deploy stay as they were.
fn update_sources(declared_by: &mut Sources, sources: &[Source], declares: impl Fn(&Source) -> bool) {
    for source in sources {
        if declares(source) {
            declared_by.insert(source.flow.clone())
        } else {
            declared_by.remove(&source.flow)
        };
    }
}

impl Migration<'_> {
    pub(super) fn create(&mut self, spec: &TableSpec, sources: &[Source]) -> Result<()> {
        let (count, number) = catalogue::count_and_next_number(self.tx)?;
        if count >= MAX_TABLES {
            let message =
                format!("cannot create `{}`: a tenant may have {MAX_TABLES} tables; drop one first", spec.name);
            return refuse(Code::VALIDATION_FAILED, message);
        }
        let mut definition = Definition { features: spec.features.clone(), ..Definition::default() };
        update_sources(&mut definition.features_by, sources, |source| source.has_features);
        for declared in &spec.columns {
            let mut column = self.new_column(&mut definition, declared);
            update_sources(&mut column.declared_by, sources, |source| source.columns.contains(&declared.name));
            definition.columns.push(column);
        }
        let declaration = |column: &Column| format!(", {}", cell::declaration(&column.sql_name, column.spec.kind));
        let declarations: String = definition.columns.iter().map(declaration).collect();
        let (id, now) = (self.tx.new_id(), self.tx.now());
        let mut entry =
            CatalogueEntry { id, number, name: spec.name.clone(), created_at: now, updated_at: now, definition };
        let sql = format!("CREATE TABLE {} ({SYSTEM_COLUMNS}{declarations}) STRICT, WITHOUT ROWID;", entry.sql_name());
        let names: Vec<_> = spec.columns.iter().map(|column| column.name.as_str()).collect();
        self.step(
            Kind::CreateTable,
            &entry,
            format!("create the table with `{}`", names.join("`, `")),
            json!(spec),
            sql,
        )?;
        self.save(&mut entry)
    }

    pub(super) fn alter(&mut self, mut entry: CatalogueEntry, spec: &TableSpec, sources: &[Source]) -> Result<()> {
        let before = entry.definition.clone();
        let is_declared = |name: &String| spec.columns.iter().any(|column| column.name == *name);
        for column in &mut entry.definition.columns {
            update_sources(&mut column.declared_by, sources, |source| source.columns.contains(&column.spec.name));
        }
        let mut appeared = Vec::new();
        for declared in &spec.columns {
            let Some((index, appears)) = self.resolve_column(&mut entry, declared, is_declared)? else { continue };
            appeared.extend(appears.then(|| declared.name.clone()));
            let declared_by = &mut entry.definition.columns[index].declared_by;
            update_sources(declared_by, sources, |source| source.columns.contains(&declared.name));
            self.alter_column(&mut entry, index, declared, appears)?;
        }
        // Hide the columns that no file declares any more. A column that the API added never had a source, so it stays.
        for column in before.columns.iter().filter(|column| !column.declared_by.is_empty()) {
            let columns = &entry.definition.columns;
            if let Some(index) = columns.iter().position(|now| now.id == column.id && now.declared_by.is_empty()) {
                self.hide(&mut entry, index)?;
            }
        }
        if entry.definition.columns.iter().all(|column| is_declared(&column.spec.name)) {
            entry
                .definition
                .columns
                .sort_by_key(|column| spec.columns.iter().position(|it| it.name == column.spec.name));
        }

        update_sources(&mut entry.definition.features_by, sources, |source| source.has_features);
        let is_undeclared = !before.features_by.is_empty() && entry.definition.features_by.is_empty();
        if spec.features != before.features && (spec.features != Features::default() || is_undeclared) {
            entry.definition.features = spec.features.clone();
            let (old, new) = (json!(before.features), json!(spec.features));
            self.step(Kind::AlterTable, &entry, differences(&old, &new), new, String::new())?;
        }
        if entry.definition == before { Ok(()) } else { self.finish_alter(entry, &before, &appeared) }
    }

    pub(super) fn add_single_column(&mut self, mut entry: CatalogueEntry, spec: &ColumnSpec) -> Result<()> {
        let before = entry.definition.clone();
        let Some((index, appears)) = self.resolve_column(&mut entry, spec, |_| true)? else { return Ok(()) };
        self.alter_column(&mut entry, index, spec, appears)?;
        self.finish_alter(entry, &before, &Vec::from_iter(appears.then(|| spec.name.clone())))
    }

    /// Stores the new definition, fills the columns that appeared, and checks the rows against newly required columns.
    fn finish_alter(&mut self, mut entry: CatalogueEntry, before: &Definition, appeared: &[String]) -> Result<()> {
        self.save(&mut entry)?;
        self.fill(&entry, appeared)?;
        for Column { id, sql_name, spec, .. } in entry.definition.columns.iter().filter(|column| column.spec.required) {
            if before.columns.iter().any(|old| old.id == *id && old.spec.required) {
                continue;
            }
            if let Some(rows) = self.rows_where(&entry, &format!("{sql_name} IS NULL OR {sql_name} = ''"))? {
                let remedy = if appeared.contains(&spec.name) { "give it a `default`" } else { "fill them first" };
                let problem =
                    format!("cannot be required while rows have no value in it; {remedy}, or leave it optional");
                self.report_column_problem(&entry, &spec.name, &problem, Some(rows));
            }
        }
        Ok(())
    }

    /// Finds, renames, unhides or adds the declared column. Returns its index and whether it has just become visible,
    /// or `None` after reporting a problem.
    fn resolve_column(
        &mut self,
        entry: &mut CatalogueEntry,
        spec: &ColumnSpec,
        is_declared: impl Fn(&String) -> bool,
    ) -> Result<Option<(usize, bool)>> {
        let name = &spec.name;
        let find = |columns: &[Column], name: &String| columns.iter().position(|column| column.spec.name == *name);
        let had_name = |column: &Column, name: &String| column.former_names.iter().any(|(former, _)| former == name);
        let definition = &entry.definition;
        let own = definition.columns.iter().chain(&definition.hidden).find(|column| column.spec.name == *name).cloned();
        let was = spec.was.as_ref().filter(|was| own.as_ref().is_none_or(|own| !had_name(own, was)));
        let was = was.filter(|was| find(&definition.columns, was).or(find(&definition.hidden, was)).is_some());
        // Deploying an older file undoes a rename.
        let renamed = definition
            .columns
            .iter()
            .find(|column| own.is_none() && had_name(column, name) && !is_declared(&column.spec.name));
        if let Some(renamed) = renamed.filter(|column| was.is_none() && !column.declared_by.is_empty()) {
            let problem =
                format!("was renamed to `{}`, which another file still declares; use that name", renamed.spec.name);
            self.report_column_problem(entry, name, &problem, None);
            return Ok(None);
        }
        let origin = was.or(renamed.map(|column| &column.spec.name)).unwrap_or(name).clone();

        if let Some(own) = own.filter(|_| origin != *name) {
            // The new name exists as a column of its own, because it was first deployed without `was`.
            if let Some(rows) = self.rows_where(entry, &format!("{} IS NOT NULL", own.sql_name))? {
                let problem = format!("has values of its own, so it cannot take those of `{origin}`; leave out `was`");
                self.report_column_problem(entry, name, &problem, Some(rows));
                return Ok(None);
            }
            let sql = self.drop_indexes_on(entry, &own.sql_name)
                + &format!("ALTER TABLE {} DROP COLUMN {};", entry.sql_name(), own.sql_name);
            self.step(Kind::RemoveColumn, entry, format!("drop the empty column `{name}`"), json!(own.spec), sql)?;
            entry.definition.columns.retain(|column| column.id != own.id);
            entry.definition.hidden.retain(|column| column.id != own.id);
        }
        let visible = find(&entry.definition.columns, &origin);
        if visible.is_none() && !self.show_or_add(entry, &origin, spec)? {
            return Ok(None);
        }
        let index = visible.unwrap_or(entry.definition.columns.len() - 1);
        let column = &mut entry.definition.columns[index];
        column.former_names.retain(|(former, _)| former != name && *former != origin);
        if origin != *name {
            column.former_names.push((origin.clone(), self.tx.now()));
            (column.spec.name, column.declared_by) = (name.clone(), Sources::new());
            self.step(Kind::RenameColumn, entry, format!("rename `{origin}` to `{name}`"), json!(spec), String::new())?;
        }
        Ok(Some((index, visible.is_none())))
    }

    /// Unhides or adds the column, as the last visible one. Returns false if the table has too many columns.
    fn show_or_add(&mut self, entry: &mut CatalogueEntry, name: &str, spec: &ColumnSpec) -> Result<bool> {
        let definition = &mut entry.definition;
        let (column, description, sql) = match definition.hidden.iter().position(|column| column.spec.name == name) {
            Some(index) => {
                (definition.hidden.remove(index), format!("bring back `{name}` with its values"), String::new())
            }
            None if definition.columns.len() + definition.hidden.len() >= MAX_COLUMNS => {
                let problem =
                    format!("would be one more than the {MAX_COLUMNS} that a table may have, hidden ones included");
                self.report_column_problem(entry, name, &problem, None);
                return Ok(false);
            }
            None => {
                let column = self.new_column(definition, spec);
                let sql = format!(
                    "ALTER TABLE {} ADD COLUMN {};",
                    entry.sql_name(),
                    cell::declaration(&column.sql_name, spec.kind)
                );
                (column, format!("add `{name}` ({})", spec.kind), sql)
            }
        };
        entry.definition.columns.push(column);
        self.step(Kind::AddColumn, entry, description, json!(spec), sql).map(|()| true)
    }

    fn new_column(&mut self, definition: &mut Definition, spec: &ColumnSpec) -> Column {
        definition.columns_made += 1;
        Column {
            id: self.tx.new_id(),
            sql_name: format!("c{}", definition.columns_made),
            spec: ColumnSpec { was: None, ..spec.clone() },
            declared_by: Sources::new(),
            former_names: Vec::new(),
        }
    }

    /// Gives a column its declared type and options, if its values allow that.
    fn alter_column(
        &mut self,
        entry: &mut CatalogueEntry,
        index: usize,
        spec: &ColumnSpec,
        appears: bool,
    ) -> Result<()> {
        let Column { sql_name: name, spec: old, .. } = entry.definition.columns[index].clone();
        let new = ColumnSpec { was: None, ..spec.clone() };
        if old == new {
            return Ok(());
        }
        let mut sql = String::new();
        if old.kind != new.kind {
            let conversion = conversion(&name, old.kind, new.kind);
            if conversion.is_none()
                && let Some(rows) = self.rows_where(entry, &format!("{name} IS NOT NULL"))?
            {
                let which = if appears { "is hidden and still " } else { "" };
                let problem = format!(
                    "{which}holds {} values, so it cannot become {}; keep the type, or add a column with another name",
                    old.kind, new.kind
                );
                self.report_column_problem(entry, &new.name, &problem, Some(rows));
                return Ok(());
            }
            let table = entry.sql_name();
            sql = self.drop_indexes_on(entry, &name);
            sql += &format!("ALTER TABLE {table} ADD COLUMN {};\n", cell::declaration("converted", new.kind));
            sql.extend(conversion.map(|value| format!("UPDATE {table} SET converted = {value};\n")));
            sql += &format!(
                "ALTER TABLE {table} DROP COLUMN {name};\nALTER TABLE {table} RENAME COLUMN converted TO {name};"
            );
        } else if let Some(places) = new.precision.filter(|places| old.precision.is_none_or(|old| *places < old))
            && let Some(rows) = self.rows_where(entry, &Decimal::exceeds_sql(&name, places))?
        {
            let problem = format!("has values with more than {places} decimal places; round them first");
            self.report_column_problem(entry, &new.name, &problem, Some(rows));
        }
        let description = format!("`{}`: {}", new.name, differences(&json!(old), &json!(new)));
        self.step(Kind::AlterColumn, entry, description, json!(new), sql)?;
        entry.definition.columns[index].spec = new;
        Ok(())
    }

    /// Hides a column. Its values stay, and runs of older versions can still use it.
    pub(super) fn hide(&mut self, entry: &mut CatalogueEntry, index: usize) -> Result<()> {
        let mut column = entry.definition.columns.remove(index);
        let name = column.spec.name.clone();
        self.step(
            Kind::RemoveColumn,
            entry,
            format!("hide `{name}`, and keep its values"),
            json!(column.spec),
            String::new(),
        )?;
        column.former_names.push((name, self.tx.now()));
        column.declared_by.clear();
        entry.definition.hidden.push(column);
        Ok(())
    }
}

/// Returns the SQL that converts a column's values to another type, or `None` unless every value converts exactly.
fn conversion(column: &str, from: ColumnType, to: ColumnType) -> Option<String> {
    match (from, to) {
        (ColumnType::Int, ColumnType::Number) | (ColumnType::Uuid | ColumnType::Date, ColumnType::String) => {
            Some(column.into())
        }
        (ColumnType::Int, ColumnType::Decimal) => Some(Decimal::from_integer_sql(column)),
        _ => None,
    }
}

/// Describes in words the keys in which two declarations differ.
fn differences(old: &Value, new: &Value) -> String {
    let keys =
        |value: &Value| value.as_object().into_iter().flat_map(|fields| fields.keys().cloned()).collect::<Vec<_>>();
    let removed = keys(old).into_iter().filter(|key| new.get(key).is_none());
    let phrase = |key: String| match &new[&key] {
        Value::Null | Value::Bool(false) if key != "default" => format!("remove `{key}`"),
        Value::Null | Value::Array(_) | Value::Object(_) => format!("change `{key}`"),
        value => format!("set `{key}` to {value}"),
    };
    keys(new).into_iter().filter(|key| old[key] != new[key]).chain(removed).map(phrase).collect::<Vec<_>>().join(", ")
}
