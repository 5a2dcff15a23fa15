//! Compiles and evaluates a node's `with`.
//!
//! The constant parts are serialised to JSON text once, at compile time. A call of the node then only has to evaluate
//! the expressions and write their values between those parts.

use std::collections::BTreeMap;

use runnel_types::json::JsonBuilder;
use runnel_types::{Fault, Json, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::meter::{EvalError, Result};
use crate::render::Escape;
use crate::split::{self, Shape};
use crate::tree::{Expr, Part};
use crate::{Evaluator, Findings, Operand};

/// How a property of `with` is evaluated, if it is not ordinary text with expressions in braces. A node type's schema
/// selects the mode with `x-runnel-eval`. Snapshots store the mode, so its serialised form must not change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum EvalMode {
    /// The value is passed on as written, and nothing in it is evaluated.
    Literal,
    /// The value is one expression, with or without braces.
    Expression,
    /// The value is one expression that reads the node's answer as `input`. The property is absent until the node is
    /// resumed with an answer.
    OnResume,
    /// The value is a URL, and the values inserted into it are percent-encoded.
    Url,
    /// Inserted values are escaped for the markup language that the property `format` names.
    Markup,
    /// Values inserted into text are escaped if `format`, or a `content-type` in `headers`, makes the text HTML or XML.
    Page,
}

/// A node's compiled `with`. It is compiled once when a flow is loaded, and [`Evaluator::input`] turns it into JSON
/// text for each call of the node.
#[derive(Debug, Default)]
pub struct Input {
    /// Each substitution, paired with the constant JSON text that precedes it.
    substitutions: Vec<(String, Substitution)>,
    /// The constant JSON text after the last substitution.
    tail: String,
    /// The `format` property, if the escaping of any substitution depends on it.
    format: Option<Expr>,
}

/// A part of `with` that is computed for each call.
#[derive(Debug)]
enum Substitution {
    Value(Expr),
    Url(Vec<Part>),
    Markup(Vec<Part>),
    Html(Vec<Part>),
    /// A whole property, including its key and comma, because the property may be absent.
    OnResume {
        key: String,
        test: Expr,
        is_first: bool,
    },
}

impl Input {
    /// Compiles a node's `with`. `eval_modes` names the keys whose values are not ordinary text with expressions.
    pub fn compile(with: &Value, eval_modes: &BTreeMap<String, EvalMode>) -> std::result::Result<Self, Fault> {
        let (mut input, mut findings) = (Self::default(), Findings::default());
        match with {
            Value::Object(properties) => input.add_properties(properties, eval_modes, &mut findings),
            other => input.add(other, None, &mut findings),
        }
        if input.substitutions.iter().any(|(_, substitution)| matches!(substitution, Substitution::Markup(_))) {
            input.format = with.get("format").and_then(Value::as_str).map(|format| split::text(format, &mut findings));
        }
        findings.into_result(input)
    }

    fn add_properties(
        &mut self,
        properties: &serde_json::Map<String, Value>,
        eval_modes: &BTreeMap<String, EvalMode>,
        findings: &mut Findings,
    ) {
        let (on_resume, always): (Vec<_>, Vec<_>) =
            properties.iter().partition(|(key, _)| eval_modes.get(*key) == Some(&EvalMode::OnResume));
        self.tail.push('{');
        for (position, (key, value)) in always.iter().enumerate() {
            self.add_key(position, key, findings);
            match eval_modes.get(*key) {
                Some(EvalMode::Literal) => self.tail.push_str(&value.to_string()),
                Some(EvalMode::Expression) => {
                    self.add_substitution(Substitution::Value(split::expression_value(value, findings)))
                }
                Some(EvalMode::Page) => self.add(value, value.as_str().and_then(|_| page_mode(properties)), findings),
                mode => self.add(value, mode.copied(), findings),
            }
        }
        for (position, (key, value)) in on_resume.into_iter().filter(|(_, value)| !value.is_null()).enumerate() {
            let (key, test) = (Value::from(key.as_str()).to_string(), split::expression_value(value, findings));
            self.add_substitution(Substitution::OnResume { key, test, is_first: always.is_empty() && position == 0 });
        }
        self.tail.push('}');
    }

    fn add(&mut self, value: &Value, mode: Option<EvalMode>, findings: &mut Findings) {
        match value {
            Value::String(text) if Shape::of(text) != Shape::Constant => self.add_substitution(match mode {
                Some(EvalMode::Url) => Substitution::Url(split::parts(text, findings)),
                Some(EvalMode::Markup) => Substitution::Markup(split::parts(text, findings)),
                Some(EvalMode::Page) => Substitution::Html(split::parts(text, findings)),
                _ => Substitution::Value(split::text(text, findings)),
            }),
            Value::Array(items) => {
                self.tail.push('[');
                for (position, item) in items.iter().enumerate() {
                    self.tail.push_str(if position > 0 { "," } else { "" });
                    self.add(item, mode, findings);
                }
                self.tail.push(']');
            }
            Value::Object(entries) => {
                self.tail.push('{');
                for (position, (key, item)) in entries.iter().enumerate() {
                    self.add_key(position, key, findings);
                    // In an object that describes a request, only the `url` property is a URL.
                    self.add(item, mode.filter(|mode| *mode != EvalMode::Url || key == "url"), findings);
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
            _ => self.add_substitution(Substitution::Value(Expr::Text(split::parts(key, findings)))),
        }
        self.tail.push(':');
    }

    fn add_substitution(&mut self, substitution: Substitution) {
        self.substitutions.push((std::mem::take(&mut self.tail), substitution));
    }
}

/// Decides from `headers` and `format` how values are escaped in a property whose mode is [`EvalMode::Page`].
fn page_mode(properties: &serde_json::Map<String, Value>) -> Option<EvalMode> {
    let headers = properties.get("headers").and_then(Value::as_object).into_iter().flatten();
    let mut content_types = headers
        .filter(|(name, _)| name.eq_ignore_ascii_case("content-type"))
        .filter_map(|(_, content_type)| content_type.as_str());
    let is_markup = |content_type: &str| {
        let media_type = content_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
        ["/html", "/xml", "+xml"].iter().any(|ending| media_type.ends_with(ending))
    };
    if content_types.any(is_markup) {
        Some(EvalMode::Page)
    } else {
        properties.contains_key("format").then_some(EvalMode::Markup)
    }
}

impl<'a> Evaluator<'a> {
    /// Evaluates a node's input to JSON text. If the node is being resumed with an answer, `answer` holds that answer
    /// and the time at which it arrived.
    ///
    /// Large values are shared with the scope. Keys that are computed may repeat, so the result is not always
    /// canonical. It is for the guest and for history, and expressions must not read it.
    pub fn input(
        &mut self,
        input: &'a Input,
        answer: Option<(&'a Json, Timestamp)>,
    ) -> std::result::Result<Json, Fault> {
        self.render_input(input, answer).map_err(|error| self.fault(error))
    }

    fn render_input(&mut self, input: &'a Input, answer: Option<(&'a Json, Timestamp)>) -> Result<Json> {
        /// The bytes reserved for each substitution. A typical value fits, so most inputs need no reallocation.
        const SUBSTITUTION_BYTES: usize = 32;
        let constant = input.substitutions.iter().map(|(text, _)| text.len()).sum::<usize>() + input.tail.len();
        self.context.meter.charge_bytes(constant)?;
        let mut json = JsonBuilder::with_capacity(constant + input.substitutions.len() * SUBSTITUTION_BYTES);
        let escape = match &input.format {
            Some(format) => Escape::for_format(&*self.eval(format)?),
            None => Escape::None,
        };
        for (text, substitution) in &input.substitutions {
            json.push_raw(text);
            let value = match substitution {
                Substitution::Value(tree) => self.eval_lazily(tree)?,
                Substitution::Url(parts) => Operand::Owned(self.url(parts)?.into()),
                Substitution::Markup(parts) => Operand::Owned(self.markup(parts, escape)?.into()),
                Substitution::Html(parts) => Operand::Owned(self.markup(parts, Escape::Html)?.into()),
                Substitution::OnResume { key, test, is_first } => {
                    let Some((answer, now)) = answer else { continue };
                    [if *is_first { "" } else { "," }, key, ":"].iter().for_each(|text| json.push_raw(text));
                    self.eval_on_resume(test, answer, now)?
                }
            };
            let meter = &mut self.context.meter;
            match value {
                // A shared value is charged too, because the guest gets a copy of the whole input.
                Operand::Lazy(value) => meter.charge_bytes(value.encoded_len()).map(|()| json.push(&value))?,
                Operand::Borrowed(value) => meter.write(json.text_mut(), |out| serde_json::to_writer(out, value))?,
                Operand::Owned(value) => meter.write(json.text_mut(), |out| serde_json::to_writer(out, &value))?,
            }
        }
        json.push_raw(&input.tail);
        Ok(json.finish())
    }

    /// Evaluates an [`EvalMode::OnResume`] property. Null and evaluation errors give `false`, because whoever sends an
    /// answer of the wrong shape must not be able to fail the run.
    fn eval_on_resume(&mut self, test: &'a Expr, answer: &'a Json, now: Timestamp) -> Result<Operand<'a>> {
        // These substitutions come last, so no other property sees the answer or its time.
        (self.answer, self.context.now) = (Some(answer), now);
        match self.eval_lazily(test) {
            Ok(result) if !result.is_null() => Ok(result),
            Ok(_) | Err(EvalError::Invalid(_)) => Ok(Operand::Owned(false.into())),
            Err(exhausted) => Err(exhausted),
        }
    }
}
