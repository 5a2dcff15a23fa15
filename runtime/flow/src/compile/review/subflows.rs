//! Checks the calls between flows: that the called flow exists, takes the input, and has its callers' tags.
//!
//! These findings are never errors, because the other flow may be deployed or changed afterwards.

use std::collections::BTreeMap;

use runnel_types::{Code, did_you_mean, excerpt, hint};
use serde_json::Value;

use super::{Call, Facts, Findings, Level, Subject, TenantFacts};
use super::{constant_text, entries, get, has_constant_keys, is_constant};
use crate::Snapshot;
use crate::document::Item;

/// A call that runs in `latest` only because the called flow lacks the caller's tag.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fallback {
    /// The calling flow.
    pub caller: String,
    /// The caller's tag.
    pub tag: String,
    /// The flow that is called.
    pub flow: String,
    /// The command that gives the called flow this tag, at the version that the caller has been getting.
    pub command: String,
}

/// The flows that a review knows, each with the `input` that its `latest` has after the deploy.
pub(super) struct Flows<'a> {
    inputs: BTreeMap<&'a str, Option<&'a Value>>,
    /// Whether these are all of a tenant's flows. Those of a project may be only some.
    is_complete: bool,
}

impl<'a> Flows<'a> {
    pub fn new(project: &'a [Snapshot], facts: &Facts<'a>) -> Self {
        let deployed = facts.tenant.into_iter().flat_map(|tenant| &tenant.flows);
        let mut inputs: BTreeMap<_, _> = deployed.map(|(name, input)| (name.as_str(), input.as_ref())).collect();
        inputs.extend(project.iter().map(|flow| (flow.name(), flow.input())));
        Self { inputs, is_complete: facts.tenant.is_some() }
    }

    pub fn check_call(&self, call: &Call, found: &mut Findings) {
        for tool in call.input("tools").filter(|_| call.is("ai")).map(Item::one_or_many).unwrap_or_default() {
            self.check_exists(get(tool, "flow").unwrap_or(tool), found);
        }
        let Some(item) = call.input("flow").filter(|_| call.is("flow")) else { return };
        self.check_exists(item, found);
        // Another tag may point at a version with another schema.
        if call.with().is_some_and(has_constant_keys)
            && call.input("tag").is_none_or(|tag| tag.as_str() == Some("latest"))
            && let Some(name) = constant_text(item)
            && let Some(Some(schema)) = self.inputs.get(name)
        {
            check_input(call, name, schema, found);
        }
    }

    fn check_exists(&self, item: &Item, found: &mut Findings) {
        let Some(name) = constant_text(item).filter(|name| self.is_complete && !self.inputs.contains_key(name)) else {
            return;
        };
        found.add(Level::Warning, Code::FLOW_NOT_FOUND, item.span, || {
            let help = match did_you_mean(name, self.inputs.keys().copied()) {
                Some(close) => format!("did you mean `{close}`?"),
                None => "deploy it before this node runs".to_owned(),
            };
            (format!("there is no flow `{}`", excerpt(name)), help)
        });
    }
}

/// Compares the keys of a sub-flow's `input` with the top level of the called flow's schema.
fn check_input(call: &Call, flow: &str, schema: &Value, found: &mut Findings) {
    // In the older drafts, a reference hides the keywords beside it.
    if schema.get("$ref").is_some() {
        return;
    }
    let input = call.input("input");
    if schema["additionalProperties"] == false && schema.get("patternProperties").is_none() {
        let known = || schema["properties"].as_object().into_iter().flat_map(|it| it.keys()).map(String::as_str);
        let given = input.map(entries).unwrap_or_default().iter();
        for entry in given.filter(|entry| is_constant(&entry.key) && known().all(|key| key != entry.key)) {
            found.add(Level::Warning, Code::INVALID_INPUT, entry.key_span, || {
                let help = hint(&entry.key, known()).unwrap_or_else(|| "remove it, or add it to that schema".into());
                (format!("the `input` of flow `{flow}` has no key `{}`", excerpt(&entry.key)), help)
            });
        }
    }
    if !input.map_or(schema["type"] == "object", has_constant_keys) {
        return;
    }
    let required = schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str);
    for key in required.filter(|key| input.is_none_or(|input| input.entry(key).is_none())) {
        found.add(Level::Warning, Code::INVALID_INPUT, input.map_or(call.span(), |input| input.span), || {
            (format!("flow `{flow}` requires the key `{}`", excerpt(key)), "add it to this node's `input`".to_owned())
        });
    }
}

/// Reports the tags of other flows whose behaviour changes as soon as this flow is deployed.
pub(super) fn check_fallbacks(subject: &Subject, tenant: &TenantFacts, found: &mut Findings) {
    let Some(name) = &subject.name else { return };
    for Fallback { caller, tag, flow, command } in tenant.fallbacks.iter().filter(|it| name.as_str() == Some(&it.flow))
    {
        found.add(Level::Warning, Code::TAG_NOT_FOUND, name.span, || {
            (
                format!(
                    "this deploy changes `{caller}:{tag}`, which calls `{flow}:latest` because `{flow}` has no version \
                     tagged `{tag}`"
                ),
                format!("to keep it on the version from before this deploy, run `{command}`"),
            )
        });
    }
}
