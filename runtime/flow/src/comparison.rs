//! Finds the nodes whose results in one version of a flow do not hold for another.

use std::collections::HashMap;

use serde_json::Value;

use crate::snapshot::{NodeDefinition, WorkDefinition};
use crate::{Passes, Snapshot};

/// Why a node's results do not hold for another version.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NodeChange {
    /// The node is gone, or has moved into or out of a loop.
    Removed,
    /// The node has another `use` or `with`.
    Call,
    /// The loop with this id, which contains the node, makes other passes.
    Passes(String),
}

/// The comparison of two versions of a flow, for a run that is to go on in the newer one.
///
/// Only what a node is asked to do counts. Its `retry`, `timeout` and `allow` and the code of its component may differ.
/// Edges and conditions are not compared, because only the run's own values can tell whether they matter.
pub struct Comparison<'a> {
    /// The node at which the run failed. If it is a loop, its `while` or `repeat` may differ.
    pub failed: Option<&'a str>,
    /// The values that differ between the two runs, each as `vars` or `env` and a name.
    pub changed_values: Vec<(&'static str, &'a str)>,
}

impl Comparison<'_> {
    /// Returns the calls of `old` that have changed in `new`, by their ids.
    pub fn changes(&self, old: &Snapshot, new: &Snapshot) -> HashMap<String, NodeChange> {
        let mut changes = HashMap::new();
        self.compare(&old.nodes, &new.nodes, None, &mut changes);
        changes
    }

    fn compare(
        &self,
        old: &[NodeDefinition],
        new: &[NodeDefinition],
        outer: Option<&NodeChange>,
        changes: &mut HashMap<String, NodeChange>,
    ) {
        let new: HashMap<_, _> = new.iter().map(|node| (&node.id, &node.work)).collect();
        for NodeDefinition { id, work, .. } in old {
            match (work, new.get(id)) {
                (WorkDefinition::Call(old), Some(WorkDefinition::Call(new))) => {
                    let own = (old.node_type != new.node_type || old.with != new.with).then_some(NodeChange::Call);
                    changes.extend(outer.cloned().or(own).map(|change| (id.clone(), change)));
                }
                (WorkDefinition::Call(_), _) => drop(changes.insert(id.clone(), NodeChange::Removed)),
                (WorkDefinition::Loop(old), Some(WorkDefinition::Loop(new))) => {
                    let own = self.passes_differ(id, &old.passes, &new.passes).then(|| NodeChange::Passes(id.clone()));
                    self.compare(&old.nodes, &new.nodes, outer.or(own.as_ref()), changes);
                }
                (WorkDefinition::Loop(old), _) => self.compare(&old.nodes, &[], None, changes),
            }
        }
    }

    fn passes_differ(&self, id: &str, old: &Passes<Value>, new: &Passes<Value>) -> bool {
        match (old, new) {
            // A result belongs to a pass by its number, so another list would credit it to another item.
            (Passes::ForEach(list), _) | (_, Passes::ForEach(list)) => old != new || self.may_read_changed_value(list),
            _ => old != new && self.failed != Some(id),
        }
    }

    fn may_read_changed_value(&self, expression: &Value) -> bool {
        let source = expression.to_string();
        let is_word = |character: char| character.is_alphanumeric() || character == '_';
        self.changed_values.iter().any(|(root, name)| {
            let uses = source.match_indices(root).map(|(at, _)| (&source[..at], &source[at + root.len()..]));
            uses.filter(|(before, after)| !before.ends_with(is_word) && !after.starts_with(is_word)).any(
                |(_, after)| {
                    after.strip_prefix('.').is_none_or(|field| field.split(|it| !is_word(it)).next() == Some(*name))
                },
            )
        })
    }
}
