//! Test files: what a case sets up, does and expects.

mod expected;
mod read;

use std::sync::Arc;

pub use expected::Expected;
use runnel_types::{Code, Timestamp};
use serde_json::{Map, Value};

use crate::compile::open;
use crate::document::{Report, Span};
use crate::{Diagnostic, SourceFile};

/// A `*.test.yaml` without mistakes.
#[derive(Debug)]
pub struct TestFile {
    /// The flow under test.
    pub flow: Located<String>,
    /// Its cases.
    pub cases: Vec<Case>,
}

impl TestFile {
    /// Reads a file, or gives every mistake in it.
    pub fn read(file: &SourceFile, max_bytes: usize) -> Result<Self, Vec<Diagnostic>> {
        let (mut report, root) = open(file, max_bytes);
        let read = root.and_then(|root| read::file(&root, &mut report));
        let mistakes = report.finish();
        read.filter(|_| mistakes.is_empty()).ok_or(mistakes)
    }
}

/// A place in a test file.
#[derive(Clone, Debug)]
pub struct Location {
    /// The file's path and text.
    source: Arc<(String, String)>,
    span: Span,
}

impl Location {
    /// A failure that points here.
    pub fn failure(&self, code: Code, message: impl Into<String>, help: Option<String>) -> Diagnostic {
        let mut report = Report::new(&self.source.0, self.source.1.clone());
        report.error_with_help(code, self.span, message, help);
        report.finish().remove(0)
    }
}

/// Something, and where it was written.
#[derive(Clone, Debug)]
pub struct Located<T> {
    /// The thing.
    pub value: T,
    /// Its place.
    pub at: Location,
}

/// One test.
#[derive(Debug)]
pub struct Case {
    /// What it shows.
    pub name: Located<String>,
    /// The world before the first step.
    pub given: Given,
    /// What happens, in order.
    pub steps: Vec<CaseStep>,
    /// The state after the last step.
    pub then: Option<Expected>,
}

/// The world before a case's first step.
#[derive(Debug, Default)]
pub struct Given {
    /// Where the clock starts.
    pub now: Option<Timestamp>,
    /// Overrides of the flow's variables.
    pub variables: Map<String, Value>,
    /// Settings and data, in the order of the file.
    pub seeds: Vec<Located<Seed>>,
    /// Answers to outbound requests. The first that fits is taken.
    pub http: Vec<Mock>,
    /// Answers of language models, in order.
    pub ai: Vec<ModelAnswer>,
}

/// One setting or piece of data.
#[derive(Clone, Debug)]
#[expect(missing_docs, reason = "the fields are the keys of the file")]
pub enum Seed {
    /// A value of `env`.
    Env { name: String, value: String },
    /// A secret, and the hosts that it may be sent to.
    Secret { name: String, value: String, hosts: Vec<String> },
    /// A stored value.
    Store { namespace: String, key: String, value: Value },
    /// An edge. Each end is a type and an id.
    Link { namespace: String, ends: [(String, String); 2], relation: Option<String>, attributes: Option<Value> },
    /// Rows of a table.
    Rows { table: String, rows: Vec<Value> },
}

/// The answer to some outbound requests.
#[derive(Clone, Debug)]
pub struct Mock {
    /// In upper case; any if absent.
    pub method: Option<String>,
    /// `*` stands for any text. Without a `?`, a request's query is not looked at.
    pub url: String,
    /// How many requests it answers; all if absent.
    pub times: Option<u32>,
    /// The code of an error to give instead of a response.
    pub error: Option<String>,
    /// The response's status.
    pub status: u16,
    /// Its headers and body.
    pub content: Content,
}

/// The headers and body of a request or a response.
#[derive(Clone, Debug, Default)]
pub struct Content {
    /// Names are in lower case. A body that is not text brings the type of JSON.
    pub headers: Vec<(String, String)>,
    /// The bytes to send.
    pub body: Vec<u8>,
}

/// What a language model answers.
#[derive(Clone, Debug)]
pub enum ModelAnswer {
    /// Text.
    Text(String),
    /// A call of a tool by its name, with its input.
    Tool(String, Value),
}

/// One thing that happens, and what should come of it.
#[derive(Debug)]
pub struct CaseStep {
    /// What happens.
    pub action: Located<Action>,
    /// The response and the chat's replies.
    pub expect: Option<Expected>,
    /// The state after it.
    pub then: Option<Expected>,
}

/// What a step does.
#[derive(Clone, Debug)]
#[expect(missing_docs, reason = "the fields are the keys of the file")]
pub enum Action {
    /// Calls a webhook, or fires a schedule.
    Send { trigger: Option<String>, method: Option<String>, query: Vec<(String, String)>, content: Content },
    /// Types a message, or presses the button with this label or value.
    Chat { chat: String, text: String, is_button: bool },
    /// Decides the oldest pending approval, or that of `node`.
    Decide { approved: bool, node: Option<String>, by: String, roles: Vec<String>, comment: Option<String> },
    /// Answers the oldest wait, or that of `node`.
    Resume { node: Option<String>, input: Value },
    /// Adds a row, as a client of the API would.
    Insert { table: String, row: Value },
    /// Changes the rows that have the values in `matching`, or without `row` deletes them.
    Change { table: String, matching: Map<String, Value>, row: Option<Value> },
    /// Moves the clock by so many milliseconds.
    Advance(i64),
}
