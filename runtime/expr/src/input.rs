//! A node's `with`, compiled to JSON text with gaps, so that a call costs only what its expressions cost.

use std::borrow::Cow;
use std::collections::BTreeMap;

use runnel_types::{Fault, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::meter::{Problem, Result};
use crate::render::{Escape, into_string};
use crate::split::{self, Shape};
use crate::tree::{Expr, Part};
use crate::{Evaluator, Findings};

/// How a property of `with` is read, when not as text with expressions. Its schema says so in `x-runnel-eval`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reading {
    /// As it stands.
    Literal,
    /// As one expression, with or without braces.
    Expression,
    /// As one expression that sees the answer as `input`; absent until there is one.
    OnResume,
    /// With values percent-encoded.
    Url,
    /// With values escaped for the markup that the property `format` names.
    Markup,
    /// With values in text escaped if `format` or a `content-type` in `headers` makes it HTML or XML.
    Page,
}

/// A compiled `with`.
#[derive(Debug, Default)]
pub struct Input {
    /// Each gap, after the constant JSON text that precedes it.
    gaps: Vec<(String, Gap)>,
    tail: String,
    /// The `format` property, if markup depends on it.
    format: Option<Expr>,
}

#[derive(Debug)]
enum Gap {
    Value(Expr),
    Url(Vec<Part>),
    Markup(Vec<Part>),
    Html(Vec<Part>),
    /// A whole property, key and comma included, since it may be absent.
    OnResume {
        key: String,
        test: Expr,
        is_first: bool,
    },
}

impl Input {
    /// Compiles a node's `with`. `readings` names the keys whose values are not read in the usual way.
    pub fn compile(with: &Value, readings: &BTreeMap<String, Reading>) -> std::result::Result<Self, Fault> {
        let (mut input, mut findings) = (Self::default(), Findings::default());
        match with {
            Value::Object(properties) => input.add_properties(properties, readings, &mut findings),
            other => input.add(other, None, &mut findings),
        }
        if input.gaps.iter().any(|(_, gap)| matches!(gap, Gap::Markup(_))) {
            input.format = with.get("format").and_then(Value::as_str).map(|format| split::text(format, &mut findings));
        }
        findings.into_result(input)
    }

    fn add_properties(
        &mut self,
        properties: &serde_json::Map<String, Value>,
        readings: &BTreeMap<String, Reading>,
        findings: &mut Findings,
    ) {
        let (on_resume, always): (Vec<_>, Vec<_>) =
            properties.iter().partition(|(key, _)| readings.get(*key) == Some(&Reading::OnResume));
        self.tail.push('{');
        for (position, (key, value)) in always.iter().enumerate() {
            self.add_key(position, key, findings);
            match readings.get(*key) {
                Some(Reading::Literal) => self.tail.push_str(&value.to_string()),
                Some(Reading::Expression) => self.add_gap(Gap::Value(split::expression_value(value, findings))),
                Some(Reading::Page) => self.add(value, value.as_str().and_then(|_| page_reading(properties)), findings),
                reading => self.add(value, reading.copied(), findings),
            }
        }
        for (position, (key, value)) in on_resume.into_iter().filter(|(_, value)| !value.is_null()).enumerate() {
            let (key, test) = (Value::from(key.as_str()).to_string(), split::expression_value(value, findings));
            self.add_gap(Gap::OnResume { key, test, is_first: always.is_empty() && position == 0 });
        }
        self.tail.push('}');
    }

    fn add(&mut self, value: &Value, reading: Option<Reading>, findings: &mut Findings) {
        match value {
            Value::String(text) if Shape::of(text) != Shape::Constant => self.add_gap(match reading {
                Some(Reading::Url) => Gap::Url(split::parts(text, findings)),
                Some(Reading::Markup) => Gap::Markup(split::parts(text, findings)),
                Some(Reading::Page) => Gap::Html(split::parts(text, findings)),
                _ => Gap::Value(split::text(text, findings)),
            }),
            Value::Array(items) => {
                self.tail.push('[');
                for (position, item) in items.iter().enumerate() {
                    self.tail.push_str(if position > 0 { "," } else { "" });
                    self.add(item, reading, findings);
                }
                self.tail.push(']');
            }
            Value::Object(entries) => {
                self.tail.push('{');
                for (position, (key, item)) in entries.iter().enumerate() {
                    self.add_key(position, key, findings);
                    // Of an object that describes a request, only `url` is one.
                    self.add(item, reading.filter(|reading| *reading != Reading::Url || key == "url"), findings);
                }
                self.tail.push('}');
            }
            constant => self.tail.push_str(&constant.to_string()),
        }
    }

    fn add_key(&mut self, position: usize, key: &str, findings: &mut Findings) {
        self.tail.push_str(if position > 0 { "," } else { "" });
        match Shape::of(key) {
            Shape::Constant => self.tail.push_str(&Value::from(key).to_string()),
            _ => self.add_gap(Gap::Value(Expr::Text(split::parts(key, findings)))),
        }
        self.tail.push(':');
    }

    fn add_gap(&mut self, gap: Gap) {
        self.gaps.push((std::mem::take(&mut self.tail), gap));
    }
}

/// How the other properties say that a page's text is read.
fn page_reading(properties: &serde_json::Map<String, Value>) -> Option<Reading> {
    let headers = properties.get("headers").and_then(Value::as_object).into_iter().flatten();
    let mut labels =
        headers.filter(|(name, _)| name.eq_ignore_ascii_case("content-type")).filter_map(|(_, label)| label.as_str());
    let is_markup = |label: &str| {
        let media_type = label.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
        ["/html", "/xml", "+xml"].iter().any(|ending| media_type.ends_with(ending))
    };
    if labels.any(is_markup) {
        Some(Reading::Page)
    } else {
        properties.contains_key("format").then_some(Reading::Markup)
    }
}

impl<'a> Evaluator<'a> {
    /// A node's input as JSON text. `answer` is what the node is resumed with, and when that came.
    pub fn input(
        &mut self,
        input: &'a Input,
        answer: Option<(&'a Value, Timestamp)>,
    ) -> std::result::Result<String, Fault> {
        self.fill(input, answer).map_err(|problem| self.fault(problem))
    }

    fn fill(&mut self, input: &'a Input, answer: Option<(&'a Value, Timestamp)>) -> Result<String> {
        /// Room for a typical value, which spares most inputs a reallocation.
        const GAP_BYTES: usize = 32;
        let constant = input.gaps.iter().map(|(text, _)| text.len()).sum::<usize>() + input.tail.len();
        self.context.meter.bytes(constant)?;
        let mut json = Vec::with_capacity(constant + input.gaps.len() * GAP_BYTES);
        let escape = match &input.format {
            Some(format) => Escape::for_format(&*self.eval(format)?),
            None => Escape::None,
        };
        for (text, gap) in &input.gaps {
            json.extend_from_slice(text.as_bytes());
            let value = match gap {
                Gap::Value(tree) => self.eval(tree)?,
                Gap::Url(parts) => Cow::Owned(self.url(parts)?.into()),
                Gap::Markup(parts) => Cow::Owned(self.markup(parts, escape)?.into()),
                Gap::Html(parts) => Cow::Owned(self.markup(parts, Escape::Html)?.into()),
                Gap::OnResume { key, test, is_first } => {
                    let Some((answer, now)) = answer else { continue };
                    json.extend([if *is_first { "" } else { "," }, key, ":"].iter().flat_map(|text| text.bytes()));
                    self.judge(test, answer, now)?
                }
            };
            self.context.meter.write(&mut json, |out| serde_json::to_writer(out, &value))?;
        }
        json.extend_from_slice(input.tail.as_bytes());
        Ok(into_string(json))
    }

    /// An answer of the wrong shape is a wrong answer, and must not let whoever sent it fail the run.
    fn judge(&mut self, test: &'a Expr, answer: &'a Value, now: Timestamp) -> Result<Cow<'a, Value>> {
        // These gaps come last, so the answer and its time reach no other property.
        (self.answer, self.context.now) = (Some(answer), now);
        match self.eval(test) {
            Ok(verdict) if !verdict.is_null() => Ok(verdict),
            Ok(_) | Err(Problem::Invalid(_)) => Ok(Cow::Owned(false.into())),
            Err(exhausted) => Err(exhausted),
        }
    }
}
