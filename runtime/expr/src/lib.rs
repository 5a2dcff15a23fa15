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

pub use eval::{Evaluator, Scope};
pub use input::{Input, Reading};
pub use operators::is_truthy;
use runnel_types::{Code, Fault, Timestamp};
use serde_json::Value;
pub use split::Shape;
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
    pub fn from_value(value: &Value) -> Result<Self, Fault> {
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
pub struct Findings {
    /// What is wrong with the text.
    pub mistakes: Vec<Mistake>,
    /// What the text refers to, for the flow compiler to check.
    pub uses: Vec<Use>,
}

/// One mistake in an expression.
#[derive(Debug)]
pub struct Mistake {
    /// The kind of mistake.
    pub code: Code,
    /// Where it stands in the text.
    pub range: Range<usize>,
    /// What is wrong.
    pub message: String,
    /// The remedy, if one is known.
    pub help: Option<String>,
}

/// Something outside the expression that it refers to.
#[derive(Debug)]
pub struct Use {
    /// What kind of thing it is.
    pub kind: UseKind,
    /// Its name, without a prefix such as `vars.`.
    pub name: String,
    /// Where it stands in the text.
    pub range: Range<usize>,
}

/// The kinds of things that an expression can refer to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UseKind {
    /// A top-level name, such as the id of a node or `trigger`.
    Name,
    /// A field of `vars`.
    Variable,
    /// A field of `env`.
    Env,
    /// A secret, named in a call of `secret`.
    Secret,
    /// A node, named in a call of `resume_url`.
    ResumeUrl,
}

/// How a piece of text in a file is to be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Syntax {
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

    fn mistake(&mut self, code: Code, range: Range<usize>, message: String, help: Option<String>) -> Expr {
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
