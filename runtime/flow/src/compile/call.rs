//! Reads what a node that calls a guest has of its own: `use`, `with`, `retry` and `allow`.

use std::collections::BTreeMap;

use runnel_expr::{Reading, Shape, Syntax};
use runnel_types::{Code, did_you_mean, excerpt};
use serde::Deserialize;
use serde_json::Value;

use super::components::Provided;
use super::nodes::{Draft, Reader, Vantage};
use crate::document::{Content, Fields, Item, Report, Span};
use crate::snapshot::CallDefinition;
use crate::{ERROR_PORT, Grants, NodeType, Retry};

/// The one built-in type that runs the user's code, and so gets only what `allow` grants.
const SCRIPT_TYPE: &str = "js";

/// Every attempt is kept in the run's history.
const MAX_ATTEMPTS: u32 = 1000;

impl<'r, 'a> Reader<'r, 'a> {
    pub(super) fn call(&mut self, fields: &Fields<'a>, draft: &mut Draft<'a>) -> Option<CallDefinition> {
        let named = fields.require("use", self.report);
        let provided = named.and_then(|item| self.node_type(item));
        let retry = fields.get("retry").and_then(|item| retry(item, self.report));
        let granted = fields.get("allow").and_then(|item| grants(item, self.report));
        let with = fields.get("with").filter(|item| !item.is_null());
        let mut readings: BTreeMap<_, _> =
            provided.map(|provided| annotated(provided.node_type).collect()).unwrap_or_default();
        if let Some(with) = with {
            self.scan_with(with, provided.map(|provided| provided.node_type), &readings, draft);
        }

        // A guessed type tells how to read `with`, but is not firm enough to judge by.
        let (named, provided) =
            named.zip(provided).filter(|(item, guess)| item.as_str() == Some(&guess.node_type.name))?;
        let Provided { node_type, component } = provided;
        let empty = Item { span: named.span, content: Content::Map(Vec::new()) };
        if with.is_some() || !fields.has_strangers() {
            self.check_with(provided, with.unwrap_or(&empty), &readings);
        }
        draft.ports = ports(node_type, with, self.report);
        let is_confined = component.is_some() || node_type.name == SCRIPT_TYPE;
        if let Some(entry) = fields.entry("allow").filter(|_| !is_confined) {
            let message = format!("`allow` has no effect on `{}`, which may do what its `with` says", node_type.name);
            let help = format!("only custom nodes and `{SCRIPT_TYPE}` need it; take it out");
            self.report.error_with_help(Code::MISPLACED_KEY, entry.key_span, message, Some(help));
        }
        readings.retain(|name, _| with.is_some_and(|with| with.entry(name).is_some()));
        Some(CallDefinition {
            node_type: node_type.name.clone(),
            component: component.map(str::to_owned),
            with: with.unwrap_or(&empty).to_json(),
            readings,
            ports: draft.ports.clone(),
            allow: is_confined.then(|| granted.unwrap_or_default()),
            retry,
        })
    }

    /// The type that `use` names, or else the one that it resembles.
    fn node_type(&mut self, item: &Item) -> Option<Provided<'r>> {
        let (name, types) = (self.report.text(item, "`use`")?, &self.types.by_name);
        if let Some(provided) = types.get(name) {
            return Some(*provided);
        }
        if !self.types.is_complete {
            return None;
        }
        let guess = did_you_mean(name, types.keys().copied());
        let help = match guess {
            Some(guess) => format!("did you mean `{guess}`?"),
            None => "`runnel node list` shows the types; a custom one needs its file under `components`".to_owned(),
        };
        self.report.error_with_help(
            Code::UNKNOWN_NODE_TYPE,
            item.span,
            format!("unknown node type `{}`", excerpt(name)),
            Some(help),
        );
        types.get(guess?).copied()
    }

    fn scan_with(
        &mut self,
        with: &'a Item,
        node_type: Option<&NodeType>,
        readings: &BTreeMap<String, Reading>,
        draft: &mut Draft<'a>,
    ) {
        let Content::Map(entries) = &with.content else {
            return draft.scan(with, Syntax::Text, Vantage::Entry, self.report);
        };
        for entry in entries {
            let mut in_key = Vec::new();
            self.report.expressions_in(&entry.key, entry.key_span, Syntax::Text, &mut in_key);
            draft.references.extend(in_key.into_iter().map(|reference| (reference, Vantage::Entry)));
            let key = node_type.and_then(|node_type| meant_key(node_type, &entry.key)).unwrap_or(&entry.key);
            let (syntax, vantage) = match readings.get(key) {
                Some(Reading::Literal) => continue,
                Some(Reading::Expression) => (Syntax::Expression, Vantage::Entry),
                Some(Reading::OnResume) => (Syntax::Expression, Vantage::Resume),
                Some(Reading::Url | Reading::Markup | Reading::Page) | None => (Syntax::Text, Vantage::Entry),
            };
            draft.scan(&entry.value, syntax, vantage, self.report);
        }
    }

    fn check_with(&mut self, provided: Provided<'_>, with: &Item, readings: &BTreeMap<String, Reading>) {
        let has_computed_keys = match &with.content {
            Content::Map(entries) => entries.iter().any(|entry| Shape::of(&entry.key) != Shape::Constant),
            _ => with.as_str().is_some_and(|text| Shape::of(text) == Shape::Lone),
        };
        // Otherwise data could become a node's code, or go unescaped into its URL.
        if has_computed_keys && !readings.is_empty() {
            let message = format!("the keys of `with` must be written out for `{}`", provided.node_type.name);
            return self.report.error(Code::INVALID_INPUT, with.span, message);
        }
        self.schemas.check(provided, with, readings, self.report);
    }
}

/// The property that a key stands for, where the schema refuses the key as it is spelt.
fn meant_key<'t>(node_type: &'t NodeType, key: &str) -> Option<&'t str> {
    let schema = &node_type.input_schema;
    let properties = schema["properties"].as_object().filter(|_| schema["additionalProperties"] == false)?;
    if properties.contains_key(key) { None } else { did_you_mean(key, properties.keys().map(String::as_str)) }
}

/// The properties that are not read as text with expressions.
fn annotated(node_type: &NodeType) -> impl Iterator<Item = (String, Reading)> {
    let properties = node_type.input_schema["properties"].as_object().into_iter().flatten();
    properties.filter_map(|(name, schema)| Some((name.clone(), Reading::deserialize(&schema["x-runnel-eval"]).ok()?)))
}

/// The ports that a node can take, or `None` if that is not known until it runs.
fn ports(node_type: &NodeType, with: Option<&Item>, report: &mut Report) -> Option<Vec<String>> {
    let mut ports = node_type.ports.clone();
    let Some(property) = &node_type.ports_from else { return Some(ports) };
    let Content::List(items) = &with?.entry(property)?.value.content else { return None };
    for item in items {
        let port = match &item.content {
            Content::Scalar(Value::String(text)) if Shape::of(text) == Shape::Constant => text.clone(),
            Content::Scalar(Value::Number(number)) if number.is_f64() => number.as_f64()?.to_string(),
            Content::Scalar(value @ (Value::Number(_) | Value::Bool(_))) => value.to_string(),
            _ => return None,
        };
        if port == ERROR_PORT {
            let help = "match on other text, for example with `value | replace('error', 'failed')`".to_owned();
            let message =
                format!("`{ERROR_PORT}` cannot be one of `{property}`: it is the port that a failed node takes");
            report.error_with_help(Code::RESERVED_PORT, item.span, message, Some(help));
        }
        ports.push(port);
    }
    Some(ports)
}

pub(crate) fn retry(item: &Item, report: &mut Report) -> Option<Retry> {
    let fields = report.fields(item, "`retry`", &["attempts", "backoff", "max_backoff", "on"])?;
    let attempts = fields.get("attempts").and_then(|item| report.integer(item, "`attempts`", 1..=MAX_ATTEMPTS));
    let [backoff, max_backoff] =
        ["backoff", "max_backoff"].map(|key| fields.duration(key, report).map(i64::unsigned_abs));
    let codes = fields.get("on").map(|item| report.texts(item, "`on`")).unwrap_or_default();
    Some(Retry::with_defaults(
        attempts,
        backoff,
        max_backoff,
        codes.into_iter().map(|(code, _)| code.to_owned()).collect(),
    ))
}

fn grants(item: &Item, report: &mut Report) -> Option<Grants> {
    let fields =
        report.fields(item, "`allow`", &["store", "link", "table", "respond", "session", "http", "flow", "call"])?;
    let mut names = |key: &str| {
        let mut names = Vec::new();
        for (name, span) in fields.get(key).map(|item| report.texts(item, &format!("`{key}`"))).unwrap_or_default() {
            check_grant(key, name, span, report);
            names.push(name.to_owned());
        }
        names.sort();
        names.dedup();
        names
    };
    Some(Grants {
        store: names("store"),
        link: names("link"),
        table: names("table"),
        http: names("http"),
        flow: names("flow"),
        call: names("call"),
        respond: fields.flag("respond", report).unwrap_or(false),
        session: fields.flag("session", report).unwrap_or(false),
    })
}

fn check_grant(key: &str, name: &str, span: Span, report: &mut Report) {
    if Shape::of(name) != Shape::Constant {
        report.error(Code::INVALID_VALUE, span, "`allow` is fixed at deploy, so it cannot hold an expression");
    } else if matches!(key, "http" | "call") && (name.is_empty() || name.contains(['/', ' ', '@'])) {
        let help = "name only the host, as in `api.example.com`".to_owned();
        report.error_with_help(Code::INVALID_VALUE, span, format!("`{}` is not a host", excerpt(name)), Some(help));
    }
}
