//! Reads relations.

use indexmap::IndexMap;
use runnel_types::{Code, excerpt};

use super::columns::check_name;
use super::names::Names;
use super::{text, within_bounds};
use crate::document::{Item, MapEntry, Report};
use crate::table::{OnDelete, Relation, RelationKind, Through, WriteMode};

const KEYS: [&str; 7] = ["type", "table", "key", "through", "target_key", "on_delete", "write_mode"];

const KINDS: [(&str, RelationKind); 3] = [
    ("one_to_one", RelationKind::OneToOne),
    ("one_to_many", RelationKind::OneToMany),
    ("many_to_many", RelationKind::ManyToMany),
];

const MODES: [(&str, WriteMode); 3] =
    [("diff", WriteMode::Diff), ("replace", WriteMode::Replace), ("append", WriteMode::Append)];

/// The choices for `on_delete`, without and with a join table. The first of each list is the default.
const FOR_CHILDREN: &[(&str, OnDelete)] =
    &[("restrict", OnDelete::Restrict), ("cascade", OnDelete::Cascade), ("set_null", OnDelete::SetNull)];
const FOR_PAIRS: &[(&str, OnDelete)] = &[("detach", OnDelete::Detach), ("restrict", OnDelete::Restrict)];

pub(super) fn all(table: &str, item: &Item, names: &Names<'_>, report: &mut Report) -> IndexMap<String, Relation> {
    let entries = report.entries(item, "`relations`").unwrap_or_default();
    let entries = within_bounds("relations", entries, item.span, report);
    entries.iter().filter_map(|entry| Some((entry.key.clone(), relation(table, entry, names, report)?))).collect()
}

fn relation(own: &str, entry: &MapEntry, names: &Names<'_>, report: &mut Report) -> Option<Relation> {
    check_name(&entry.key, entry.key_span, "a relation", report);
    let what = format!("relation `{}`", excerpt(&entry.key));
    if names.has_column(&entry.key) {
        report.error(
            Code::INVALID_NAME,
            entry.key_span,
            format!("{what} has the name of a column; rename one of them"),
        );
    }
    let fields = report.fields(&entry.value, &what, &KEYS)?;
    let kind = fields.require("type", report).and_then(|item| report.choice(item, "`type`", &KINDS));
    let table = fields.require("table", report).and_then(|item| report.text(item, "`table`"));
    let write_mode = fields.get("write_mode").and_then(|item| report.choice(item, "`write_mode`", &MODES));
    let (kind, table) = (kind?, table?);
    let choices = if kind == RelationKind::ManyToMany { FOR_PAIRS } else { FOR_CHILDREN };
    let on_delete =
        fields.get("on_delete").map_or(Some(choices[0].1), |item| report.choice(item, "`on_delete`", choices));

    let (key, through) = if kind == RelationKind::ManyToMany {
        // The default name is the same from both sides, so each table can declare the relation.
        let joined =
            text(&fields, "through", report).unwrap_or_else(|| format!("{}_{}", own.min(table), own.max(table)));
        let key = text(&fields, "key", report).unwrap_or_else(|| own.replace('.', "_"));
        let target_key = text(&fields, "target_key", report).unwrap_or_else(|| table.replace('.', "_"));
        report.check_name(&joined, entry.key_span, "the join table of a relation");
        [&key, &target_key].into_iter().for_each(|name| check_name(name, entry.key_span, "a key", report));
        if key == target_key {
            let message = format!("{what} needs different names for `key` and `target_key`");
            report.error(Code::INVALID_VALUE, entry.key_span, message);
        }
        (key, Some(Through { table: joined, target_key }))
    } else {
        for stray in ["through", "target_key"].into_iter().filter_map(|key| fields.entry(key)) {
            report.error(Code::INVALID_VALUE, stray.key_span, format!("`{}` is for many_to_many only", stray.key));
        }
        fields.require("key", report)?;
        (text(&fields, "key", report)?, None)
    };
    let (table, write_mode) = (table.to_owned(), write_mode.unwrap_or_default());
    Some(Relation { kind, table, key, through, on_delete: on_delete?, write_mode })
}
