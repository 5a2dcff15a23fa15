//! Expressions: Jinja's syntax over JSON values.
//!
//! minijinja parses them. The tree is evaluated here rather than by its machine, because that would convert every
//! value it reads, cannot bound memory, and tells a missing field from null.

mod eval;
mod input;
mod library;
mod meter;
mod operators;
mod parse;
mod render;
mod split;
mod tree;

use std::borrow::Cow;
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;

use serde_json::Value;

use crate::{Fault, Timestamp};
pub use eval::{Evaluator, Scope};
pub use input::{Input, Reading};
pub use operators::is_truthy;
pub(crate) use split::Shape;
use tree::Expr;

/// A compiled expression, or a value with expressions in its text.
#[derive(Debug)]
pub struct Expression(Expr);

impl Expression {
    /// Compiles an expression with or without braces, or text that has expressions in it.
    pub fn compile(source: &str) -> Result<Self, Fault> {
        let mut findings = Findings::default();
        let tree = split::expression_or_text(source, &mut findings);
        findings.into_result(Self(tree))
    }

    /// Compiles what stands under a key that takes an expression: text is one, and anything else is a value.
    pub(crate) fn from_value(value: &Value) -> Result<Self, Fault> {
        let mut findings = Findings::default();
        let tree = split::expression_value(value, &mut findings);
        findings.into_result(Self(tree))
    }

    /// Evaluates over the given names. Any other name is null.
    pub fn eval(&self, names: &[(&str, &Value)], now: Timestamp) -> Result<Value, Fault> {
        Evaluator::new(&Names(names), now).value(self).map(Cow::into_owned)
    }
}

struct Names<'a>(&'a [(&'a str, &'a Value)]);

impl Scope for Names<'_> {
    fn get(&self, name: &str) -> Option<&Value> {
        self.0.iter().find(|(known, _)| *known == name).map(|(_, value)| *value)
    }

    fn entropy(&self) -> Vec<u8> {
        // Outside a run nothing is replayed, so this need not be repeatable.
        [0, 1].iter().flat_map(|half| RandomState::new().hash_one(half).to_le_bytes()).collect()
    }
}

/// What compiling one piece of text brought to light. Ranges are bytes of that text.
#[derive(Debug, Default)]
pub(crate) struct Findings {
    pub mistakes: Vec<Mistake>,
    pub uses: Vec<Use>,
}

#[derive(Debug)]
pub(crate) struct Mistake {
    pub code: &'static str,
    pub range: Range<usize>,
    pub message: String,
    pub help: Option<String>,
}

/// Something outside the expression that it refers to.
#[derive(Debug)]
pub(crate) struct Use {
    pub kind: UseKind,
    pub name: String,
    pub range: Range<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum UseKind {
    Name,
    Variable,
    Env,
    Secret,
    ResumeUrl,
}

/// How a piece of text in a file is to be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Syntax {
    /// Text with expressions in braces.
    Text,
    /// One expression, with or without braces.
    Expression,
    /// Either of those.
    Either,
}

impl Findings {
    /// Compiles `source` only to learn its mistakes and what it refers to.
    pub fn of(source: &str, syntax: Syntax) -> Self {
        let mut findings = Self::default();
        match syntax {
            Syntax::Text => split::text(source, &mut findings),
            Syntax::Expression => split::expression(source, &mut findings),
            Syntax::Either => split::expression_or_text(source, &mut findings),
        };
        findings
    }

    fn mistake(&mut self, code: &'static str, range: Range<usize>, message: String, help: Option<String>) -> Expr {
        self.mistakes.push(Mistake { code, range, message, help });
        Expr::Constant(Value::Null)
    }

    fn into_result<T>(self, compiled: T) -> Result<T, Fault> {
        match self.mistakes.into_iter().next() {
            None => Ok(compiled),
            Some(Mistake { code, message, help: None, .. }) => Err(Fault::new(code, message)),
            Some(Mistake { code, message, help: Some(help), .. }) => {
                Err(Fault::new(code, format!("{message}; {help}")))
            }
        }
    }
}
