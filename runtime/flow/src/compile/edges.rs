//! Resolves `after`, finds cycles, and works out which nodes come before which.

use runnel_types::{Code, either, excerpt};

use super::nodes::{Draft, Ids};
use crate::ERROR_PORT;
use crate::document::{Item, Report, Span};
use crate::snapshot::Source;

/// The ancestors of each node: the nodes of the same body from which a path of edges leads to it.
pub(super) struct Ancestry {
    /// One bit set for each node. It is `None` if a mistake left the ancestors unknown. Any node may then precede that
    /// node, so the mistake causes no further reports.
    sets: Vec<Option<Vec<u64>>>,
}

impl Ancestry {
    pub fn may_precede(&self, earlier: usize, later: usize) -> bool {
        self.sets[later].as_ref().is_none_or(|set| set[earlier / 64] >> (earlier % 64) & 1 == 1)
    }
}

/// The edges into one node.
#[derive(Default)]
struct Incoming {
    /// The source of each edge, and the span at which the edge is written.
    edges: Vec<(usize, Span)>,
    sources: Vec<Source>,
    has_mistake: bool,
}

/// Resolves every node's `after` into its `sources`, reports cycles, and returns the ancestry of the nodes.
pub(super) fn connect(drafts: &mut [Draft<'_>], ids: &Ids<'_>, report: &mut Report) -> Ancestry {
    let incoming: Vec<_> = drafts.iter().map(|draft| resolve(draft, drafts, ids, report)).collect();
    let ancestry = compute_ancestry(&incoming, drafts, report);
    for (draft, mut incoming) in drafts.iter_mut().zip(incoming) {
        incoming.sources.sort();
        incoming.sources.dedup();
        draft.sources = incoming.sources;
    }
    ancestry
}

fn resolve(draft: &Draft<'_>, drafts: &[Draft<'_>], ids: &Ids<'_>, report: &mut Report) -> Incoming {
    let mut incoming = Incoming::default();
    let Some(after) = draft.after else {
        incoming.edges.extend(draft.above.map(|above| (above, draft.id_span)));
        incoming.sources.push(Source { node: draft.above.map(|above| drafts[above].id.to_owned()), port: None });
        return incoming;
    };
    if after.one_or_many().is_empty() {
        incoming.has_mistake = true;
        report.error(
            Code::INVALID_VALUE,
            after.span,
            "`after` is empty; write `start` for a node that follows nothing",
        );
    }
    for item in after.one_or_many() {
        match source(item, draft, drafts, ids, report) {
            Some((position, source)) => {
                incoming.edges.extend(position.map(|position| (position, item.span)));
                incoming.sources.push(source);
            }
            None => incoming.has_mistake = true,
        }
    }
    incoming
}

fn source(
    item: &Item,
    draft: &Draft<'_>,
    drafts: &[Draft<'_>],
    ids: &Ids<'_>,
    report: &mut Report,
) -> Option<(Option<usize>, Source)> {
    let text = report.text(item, "each entry of `after`")?;
    if text == "start" {
        return Some((None, Source { node: None, port: None }));
    }
    let (id, port) =
        text.split_once('.').filter(|_| !ids.contains_key(text)).map_or((text, None), |(id, port)| (id, Some(port)));
    let siblings = || drafts.iter().filter(|other| other.parent == draft.parent && other.id != draft.id);
    let Some(&position) = ids.get(id) else {
        let known = siblings().map(|sibling| sibling.id).filter(|id| !id.is_empty()).chain(["start"]);
        let span = report.narrow(item.span, text, 0..id.len());
        report.unknown(Code::UNKNOWN_NODE, span, format!("there is no node `{}` to follow", excerpt(id)), id, known);
        return None;
    };
    if drafts[position].parent != draft.parent {
        // If a sibling has the same id, the duplicate id is the mistake, and it is reported elsewhere.
        if !siblings().any(|sibling| sibling.id == id) {
            let message = format!("an edge cannot enter or leave a loop, as one from `{id}` would");
            let help = "follow the loop itself; within a loop, `start` is the start of each pass".to_owned();
            report.error_with_help(Code::INVALID_EDGE, item.span, message, Some(help));
        }
        return None;
    }
    if let (Some(port), Some(ports)) = (port, &drafts[position].ports)
        && port != ERROR_PORT
        && !ports.iter().any(|known| known == port)
    {
        let span = report.narrow(item.span, text, id.len() + 1..text.len());
        let known = ports.iter().map(String::as_str).chain([ERROR_PORT]);
        report.unknown(Code::UNKNOWN_PORT, span, format!("node `{id}` has no port `{}`", excerpt(port)), port, known);
    }
    Some((Some(position), Source { node: Some(id.to_owned()), port: port.map(str::to_owned) }))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Visit {
    New,
    Open,
    Closed,
}

/// Computes the ancestry and reports cycles, with a depth-first search against the direction of the edges. The search
/// has an explicit stack, because a chain may be as long as the flow.
fn compute_ancestry(incoming: &[Incoming], drafts: &[Draft<'_>], report: &mut Report) -> Ancestry {
    let mut sets: Vec<Option<Vec<u64>>> = vec![None; incoming.len()];
    let mut visits = vec![Visit::New; incoming.len()];
    for root in 0..incoming.len() {
        let mut stack = if visits[root] == Visit::New { vec![(root, 0)] } else { Vec::new() };
        while let Some((node, next)) = stack.pop() {
            visits[node] = Visit::Open;
            let Some(&(source, _)) = incoming[node].edges.get(next) else {
                visits[node] = Visit::Closed;
                sets[node] = ancestors(&incoming[node], &sets);
                continue;
            };
            stack.push((node, next + 1));
            match visits[source] {
                Visit::New => stack.push((source, 0)),
                Visit::Open if !report.is_full() => report_cycle(&stack, source, incoming, drafts, report),
                Visit::Open | Visit::Closed => {}
            }
        }
    }
    Ancestry { sets }
}

/// Returns a node's ancestors. They are unknown if those of any source are, which includes every node on a cycle.
fn ancestors(incoming: &Incoming, sets: &[Option<Vec<u64>>]) -> Option<Vec<u64>> {
    let mut set = vec![0; sets.len().div_ceil(64)];
    for &(source, _) in &incoming.edges {
        set.iter_mut().zip(sets[source].as_ref()?).for_each(|(word, inherited)| *word |= inherited);
        set[source / 64] |= 1 << (source % 64);
    }
    Some(set).filter(|_| !incoming.has_mistake)
}

fn report_cycle(
    stack: &[(usize, usize)],
    start: usize,
    incoming: &[Incoming],
    drafts: &[Draft<'_>],
    report: &mut Report,
) {
    /// The most nodes that the message names, which is enough to find the cycle.
    const MAX_NAMED: usize = 8;
    let cycle = &stack[stack.iter().position(|(node, _)| *node == start).unwrap_or_default()..];
    // Report the edge that comes from further down the file, because only an explicit `after` can make one.
    let edges = cycle.iter().map(|&(node, next)| (node, incoming[node].edges[next - 1]));
    let span =
        edges.clone().find(|(node, (source, _))| source >= node).map_or(drafts[start].id_span, |(_, (_, span))| span);
    let names: Vec<_> = cycle.iter().take(MAX_NAMED).map(|(node, _)| drafts[*node].id).collect();
    let message = match names.as_slice() {
        [only] => format!("`{only}` follows itself, which makes a cycle"),
        _ => format!("these edges make a cycle, so there is no way to start {}", either(&names)),
    };
    let help = "a node without `after` follows the one above it; to repeat nodes, put them in a loop".to_owned();
    report.error_with_help(Code::CYCLE, span, message, Some(help));
}
