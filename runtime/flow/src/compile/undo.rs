//! Reads a node's `undo`, which is a call of its own.

use std::collections::BTreeSet;

use runnel_expr::UseKind;

use super::names::GLOBALS;
use super::nodes::{Draft, EvalPoint, Reader};
use crate::Grants;
use crate::document::Item;
use crate::snapshot::UndoDefinition;

const KEYS: [&str; 6] = ["use", "with", "retry", "timeout", "rate", "allow"];

impl<'a> Reader<'_, 'a> {
    /// Reads the `undo` of the node `owner`. Without an `allow` of its own, it gets the node's `grants`.
    pub(super) fn undo(
        &mut self,
        item: &'a Item,
        grants: Option<&Grants>,
        owner: &mut Draft<'a>,
    ) -> Option<UndoDefinition> {
        let fields = self.report.fields(item, "`undo`", &KEYS)?;
        let timeout_ms = fields.positive_duration("timeout", self.report);
        let mut draft = Draft::default();
        let call = self.call(&fields, &mut draft);
        let mut reads = BTreeSet::new();
        for (reference, eval_point) in draft.references {
            let name = &reference.target.name;
            if matches!(reference.target.kind, UseKind::Name) && !GLOBALS.contains(&name.as_str()) {
                reads.insert(name.clone());
            }
            owner.references.push((reference, EvalPoint::Undo { is_resumed: eval_point == EvalPoint::Resume }));
        }
        let mut call = call?;
        if let (Some(allow), Some(grants), None) = (&mut call.allow, grants, fields.get("allow")) {
            allow.clone_from(grants);
        }
        Some(UndoDefinition { call, timeout_ms, reads: reads.into_iter().collect() })
    }
}
