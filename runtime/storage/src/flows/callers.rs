//! Finds which tags of other flows the tagged versions of flows call.

use std::collections::BTreeSet;

use runnel_flow::{Edition, Fallback};

use super::removal::snapshot;
use crate::tags::{self, LATEST, Tag, TagKind};
use crate::{Result, Tx};

/// A use of one flow by the runs of another flow's tag.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FlowCall {
    /// The calling flow.
    pub caller: String,
    /// The tag that the calling flow runs in.
    pub caller_tag: String,
    /// The flow that is called.
    pub flow: String,
    /// The tag that the called flow runs in.
    pub tag: String,
    /// Whether the called flow is the caller's `on_failure`.
    pub is_handler: bool,
    /// The version of `latest`, if the call runs there only because the called flow lacks the caller's tag.
    fallback_version: Option<u32>,
}

impl FlowCall {
    /// Describes the call, if it runs in `latest` only because the called flow lacks the caller's tag.
    pub fn into_fallback(self) -> Option<Fallback> {
        let Self { caller, caller_tag: tag, flow, fallback_version, .. } = self;
        let action = if TagKind::of(&tag) == TagKind::Predefined { "move" } else { "create" };
        let command = format!("runnel tag {action} {flow} {tag} v{}", fallback_version?);
        Some(Fallback { caller, tag, flow, command })
    }
}

/// Lists the calls that the runs of a tag make to deployed flows, as far as its versions name those flows.
pub fn calls_of_tag(tx: &mut Tx, tag: &Tag) -> Result<BTreeSet<FlowCall>> {
    let (flows, mut calls) = (super::list(tx, None)?, BTreeSet::new());
    add_calls(tx, tag, &flows, &mut calls)?;
    Ok(calls)
}

/// Lists the calls of the tags that `selects` accepts by name, in all flows. Tags such as `v3` are left out.
pub fn calls_of_tags(tx: &mut Tx, selects: impl Fn(&str) -> bool) -> Result<BTreeSet<FlowCall>> {
    let (flows, mut calls) = (super::list(tx, None)?, BTreeSet::new());
    for flow in &flows {
        for name in flow.tags.keys().filter(|name| selects(name)) {
            let tag = tags::get(tx, &flow.name, name)?;
            add_calls(tx, &tag, &flows, &mut calls)?;
        }
    }
    Ok(calls)
}

fn add_calls(tx: &mut Tx, tag: &Tag, flows: &[super::FlowInfo], calls: &mut BTreeSet<FlowCall>) -> Result<()> {
    let own = tag.version.filter(|_| !tag.archived);
    for version in own.into_iter().chain(tag.split.as_ref().map(|split| split.version)) {
        let snapshot = snapshot(tx, &tag.flow, version)?;
        let passes_tag_on = snapshot.edition() >= Edition::Two && tag.kind != TagKind::Version;
        for (position, (name, named)) in snapshot.called_flows().into_iter().enumerate() {
            let Some(called) = flows.iter().find(|flow| flow.name == name) else { continue };
            let (runs_in, fallback_version) = match named {
                Some(named) => (named, None),
                None if !passes_tag_on => (LATEST, None),
                None if called.tags.contains_key(&tag.name) => (tag.name.as_str(), None),
                None => (LATEST, Some(called.version)),
            };
            calls.insert(FlowCall {
                caller: tag.flow.clone(),
                caller_tag: tag.name.clone(),
                flow: name.to_owned(),
                tag: runs_in.to_owned(),
                is_handler: position == 0 && snapshot.on_failure().is_some(),
                fallback_version,
            });
        }
    }
    Ok(())
}
