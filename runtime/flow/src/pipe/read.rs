//! Reads `pipes`.

use std::collections::HashSet;

use indexmap::IndexMap;
use runnel_types::{Code, excerpt};

use super::binding::{ColumnMapping, PipeBinding};
pub(crate) use super::source::Output;
use super::source::{PathType, type_of};
use super::{PipeOn, PipeSpec, segments};
use crate::document::{Item, MapEntry, Report};

const KEYS: [&str; 7] = ["id", "node", "on", "table", "map", "static", "enabled"];
const OUTCOMES: [(&str, PipeOn); 3] =
    [("success", PipeOn::Success), ("failure", PipeOn::Failure), ("any", PipeOn::Any)];

/// The most pipes in a flow. The tenant's single writer writes every row, so the work that a flow adds must be bounded.
const MAX_PIPES: usize = 100;

/// The ids of the flow's nodes, and a function that describes the output of the node at a position.
pub(crate) struct Nodes<'a, F> {
    pub ids: Vec<&'a str>,
    pub output: F,
}

pub(crate) fn pipes(
    item: &Item,
    nodes: &Nodes<'_, impl Fn(usize) -> Output>,
    report: &mut Report,
) -> (Vec<PipeSpec>, Vec<PipeBinding>) {
    let items = report.list(item, "`pipes`").unwrap_or_default();
    if let Some(excess) = items.get(MAX_PIPES) {
        report.error(
            Code::TOO_MANY_PIPES,
            excess.span,
            format!("a flow may have {MAX_PIPES} pipes; split it into sub-flows"),
        );
    }
    let mut ids = HashSet::new();
    items.iter().take(MAX_PIPES).filter_map(|item| pipe(item, nodes, &mut ids, report)).unzip()
}

fn pipe<'a>(
    item: &'a Item,
    nodes: &Nodes<'_, impl Fn(usize) -> Output>,
    ids: &mut HashSet<&'a str>,
    report: &mut Report,
) -> Option<(PipeSpec, PipeBinding)> {
    let fields = report.fields(item, "a pipe", &KEYS)?;
    let mut text = |key| {
        let item = fields.require(key, report)?;
        Some((report.text(item, &format!("`{key}`"))?, item.span))
    };
    let (id, node, table) = (text("id"), text("node"), text("table"));
    let on = fields.get("on").map_or(Some(PipeOn::Success), |item| report.choice(item, "`on`", &OUTCOMES));
    let enabled = fields.flag("enabled", report).unwrap_or(true);
    let mut entries = |key| fields.get(key).map_or(Some(&[][..]), |item| report.entries(item, &format!("`{key}`")));
    let (mapped, fixed) = (entries("map"), entries("static"));
    let ((id, id_span), (node, node_span), (table, table_span)) = (id?, node?, table?);
    let (on, mapped, fixed) = (on?, mapped?, fixed?);

    if report.check_name(id, id_span, "a pipe") && !ids.insert(id) {
        report.error(Code::DUPLICATE_PIPE, id_span, format!("another pipe has the id `{id}`"));
    }
    let Some(position) = nodes.ids.iter().position(|known| *known == node) else {
        let message = format!("pipe `{}`: there is no node `{}`", excerpt(id), excerpt(node));
        report.unknown(Code::UNKNOWN_NODE, node_span, message, node, nodes.ids.iter().copied());
        return None;
    };
    let mut outcomes = Vec::new();
    outcomes.extend((on != PipeOn::Failure).then(|| ("success", (nodes.output)(position))));
    outcomes.extend((on != PipeOn::Success).then(|| ("failure", Output::of_error())));

    let mut map = IndexMap::new();
    let mut mappings = Vec::new();
    for entry in mapped {
        let path = report.text(&entry.value, "a path in `map`").unwrap_or_default();
        map.insert(entry.key.clone(), path.to_owned());
        mappings.push(path_mapping(entry, &outcomes, report));
    }
    for entry in fixed {
        if map.contains_key(&entry.key) {
            report.error(
                Code::DUPLICATE_KEY,
                entry.key_span,
                format!("`{}` is in `map` too; keep one", excerpt(&entry.key)),
            );
        }
        if entry.value.as_str().is_some_and(|text| text.contains("{{")) {
            let help = "work the value out in a `set` node, and pipe from that".to_owned();
            report.error_with_help(Code::INVALID_VALUE, entry.value.span, "`static` takes no expressions", Some(help));
        }
        let given = type_of(&entry.value.to_json());
        let (types, missing_on) = (given.map(|name| vec![name.to_owned()]), given.is_none().then_some(outcomes[0].0));
        mappings.push(ColumnMapping { types: Vec::from_iter(types), missing_on, ..mapping(entry, report) });
    }
    let binding =
        PipeBinding { table: table.into(), pipe: excerpt(id).into(), location: report.located(table_span), mappings };
    let fixed = fixed.iter().map(|entry| (entry.key.clone(), entry.value.to_json())).collect();
    Some((PipeSpec { id: id.into(), node: node.into(), on, table: table.into(), map, fixed, enabled }, binding))
}

fn mapping(entry: &MapEntry, report: &Report) -> ColumnMapping {
    ColumnMapping {
        column: entry.key.clone(),
        location: report.located(entry.key_span),
        types: Vec::new(),
        missing_on: None,
    }
}

fn path_mapping(entry: &MapEntry, outcomes: &[(&'static str, Output)], report: &mut Report) -> ColumnMapping {
    let mut mapping = mapping(entry, report);
    let Some(path) = entry.value.as_str() else { return mapping };
    if segments(path).any(|segment| segment.is_empty() || segment.contains(['{', '['])) {
        let help = "write a path within the output, such as `body.items.0.id`, or `.` for all of it".to_owned();
        report.error_with_help(
            Code::INVALID_VALUE,
            entry.value.span,
            format!("`{}` is no path", excerpt(path)),
            Some(help),
        );
        return mapping;
    }
    let mut misses = Vec::new();
    for (outcome, output) in outcomes {
        match output.at(path) {
            PathType::Anything => {}
            PathType::Types(types) => mapping.types.push(types),
            PathType::Nothing { field, known } => misses.push((*outcome, field, known)),
        }
    }
    match &misses[..] {
        [(outcome, field, known), ..] if misses.len() == outcomes.len() => {
            let message = format!("on {outcome}, the node gives nothing at `{}`", excerpt(path));
            report.unknown(Code::UNKNOWN_FIELD, entry.value.span, message, field, known.iter().map(String::as_str));
        }
        _ => mapping.missing_on = misses.first().map(|(outcome, ..)| *outcome),
    }
    mapping
}
