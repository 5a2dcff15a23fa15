//! Reads a state machine.

use runnel_expr::Syntax;
use runnel_types::Code;
use serde_json::{Map, Value};

use super::names::{Names, Visibility};
use super::{each, non_empty_texts, roles};
use crate::ColumnType;
use crate::document::{Item, Report};
use crate::table::{NewRow, States, Transition};

pub(super) fn states(item: &Item, names: &Names<'_>, report: &mut Report) -> Option<States> {
    let fields = report.fields(item, "`states`", &["column", "initial", "transitions"])?;
    let column = fields.require("column", report).and_then(|item| {
        let name = report.text(item, "`column`")?;
        if let Some(kind) = names.column(name, item.span, report).filter(|kind| *kind != ColumnType::String) {
            report.error(
                Code::INVALID_VALUE,
                item.span,
                format!("states need a string column, and this one is {kind}"),
            );
        }
        Some(name)
    });
    let initial = fields.require("initial", report).and_then(|item| report.text(item, "`initial`"));
    fields.require("transitions", report);
    let transitions = each(&fields, "transitions", report, |item, report| transition(item, column, names, report));
    Some(States { column: column?.to_owned(), initial: initial?.to_owned(), transitions })
}

fn transition(item: &Item, column: Option<&str>, names: &Names<'_>, report: &mut Report) -> Option<Transition> {
    let fields = report.fields(item, "a transition", &["from", "to", "guard", "roles", "set", "create"])?;
    let from = fields.require("from", report).map(|item| non_empty_texts(item, "`from`", report));
    let to = fields.require("to", report).and_then(|item| report.text(item, "`to`"));
    let mut set = Map::new();
    for entry in fields.get("set").and_then(|item| report.entries(item, "`set`")).unwrap_or_default() {
        names.column(&entry.key, entry.key_span, report);
        if column == Some(&entry.key) {
            report.error(Code::INVALID_VALUE, entry.key_span, "`set` cannot change the state; `to` does that");
        }
        set.insert(entry.key.clone(), names.template(&entry.value, Visibility::Row, report));
    }
    let create = fields.get("create").map(Item::one_or_many).unwrap_or_default();
    Some(Transition {
        guard: fields.get("guard").and_then(|item| names.expression(item, Syntax::Expression, Visibility::Row, report)),
        roles: fields.get("roles").map(|item| roles(item, report)).unwrap_or_default(),
        set,
        create: create.iter().filter_map(|item| new_row(item, names, report)).collect(),
        from: from?.into_iter().map(|(state, _)| state.to_owned()).collect(),
        to: to?.to_owned(),
    })
}

fn new_row(item: &Item, names: &Names<'_>, report: &mut Report) -> Option<NewRow> {
    let fields = report.fields(item, "`create`", &["table", "row"])?;
    let table = fields.require("table", report).and_then(|item| report.text(item, "`table`"));
    let entries = fields.require("row", report).and_then(|item| report.entries(item, "`row`"))?;
    let row: Map<String, Value> = entries
        .iter()
        .map(|entry| (entry.key.clone(), names.template(&entry.value, Visibility::Row, report)))
        .collect();
    Some(NewRow { table: table?.to_owned(), row })
}
