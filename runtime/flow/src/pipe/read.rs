//! Reads `pipes`.

use std::collections::HashSet;

use indexmap::IndexMap;
use runnel_types::{Code, excerpt};

use super::hookup::{Feed, Hookup};
pub(crate) use super::source::Output;
use super::source::{Found, type_of};
use super::{PipeOn, PipeSpec, segments};
use crate::document::{Entry, Item, Report};

const KEYS: [&str; 7] = ["id", "node", "on", "table", "map", "static", "enabled"];
const ENDINGS: [(&str, PipeOn); 3] = [("success", PipeOn::Success), ("failure", PipeOn::Failure), ("any", PipeOn::Any)];

/// Each row is written by the tenant's one writer, so a flow cannot multiply its work without bound.
const MAX_PIPES: usize = 100;

/// The flow's nodes by id, each with a way to learn its output.
pub(crate) struct Nodes<'a, F> {
    pub ids: Vec<&'a str>,
    pub output: F,
}

pub(crate) fn pipes(
    item: &Item,
    nodes: &Nodes<'_, impl Fn(usize) -> Output>,
    report: &mut Report,
) -> (Vec<PipeSpec>, Vec<Hookup>) {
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
) -> Option<(PipeSpec, Hookup)> {
    let fields = report.fields(item, "a pipe", &KEYS)?;
    let mut text = |key| {
        let item = fields.require(key, report)?;
        Some((report.text(item, &format!("`{key}`"))?, item.span))
    };
    let (id, node, table) = (text("id"), text("node"), text("table"));
    let on = fields.get("on").map_or(Some(PipeOn::Success), |item| report.choice(item, "`on`", &ENDINGS));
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
    let mut endings = Vec::new();
    endings.extend((on != PipeOn::Failure).then(|| ("success", (nodes.output)(position))));
    endings.extend((on != PipeOn::Success).then(|| ("failure", Output::of_error())));

    let mut map = IndexMap::new();
    let mut feeds = Vec::new();
    for entry in mapped {
        let path = report.text(&entry.value, "a path in `map`").unwrap_or_default();
        map.insert(entry.key.clone(), path.to_owned());
        feeds.push(mapped_feed(entry, &endings, report));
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
        let (types, lacking_on) = (given.map(|name| vec![name.to_owned()]), given.is_none().then_some(endings[0].0));
        feeds.push(Feed { types: Vec::from_iter(types), lacking_on, ..feed(entry, report) });
    }
    let hookup = Hookup { table: table.into(), pipe: excerpt(id).into(), place: report.located(table_span), feeds };
    let fixed = fixed.iter().map(|entry| (entry.key.clone(), entry.value.to_json())).collect();
    Some((PipeSpec { id: id.into(), node: node.into(), on, table: table.into(), map, fixed, enabled }, hookup))
}

fn feed(entry: &Entry, report: &Report) -> Feed {
    Feed { column: entry.key.clone(), place: report.located(entry.key_span), types: Vec::new(), lacking_on: None }
}

fn mapped_feed(entry: &Entry, endings: &[(&'static str, Output)], report: &mut Report) -> Feed {
    let mut feed = feed(entry, report);
    let Some(path) = entry.value.as_str() else { return feed };
    if segments(path).any(|segment| segment.is_empty() || segment.contains(['{', '['])) {
        let help = "write a path within the output, such as `body.items.0.id`, or `.` for all of it".to_owned();
        report.error_with_help(
            Code::INVALID_VALUE,
            entry.value.span,
            format!("`{}` is no path", excerpt(path)),
            Some(help),
        );
        return feed;
    }
    let mut misses = Vec::new();
    for (ending, output) in endings {
        match output.at(path) {
            Found::Anything => {}
            Found::Types(types) => feed.types.push(types),
            Found::Nothing { field, known } => misses.push((*ending, field, known)),
        }
    }
    match &misses[..] {
        [(ending, field, known), ..] if misses.len() == endings.len() => {
            let message = format!("on {ending}, the node gives nothing at `{}`", excerpt(path));
            report.unknown(Code::UNKNOWN_FIELD, entry.value.span, message, field, known.iter().map(String::as_str));
        }
        _ => feed.lacking_on = misses.first().map(|(ending, ..)| *ending),
    }
    feed
}
