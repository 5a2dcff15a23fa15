//! The problems that make an import fail, with their positions in the file.

use std::fmt;

use runnel_types::{Code, Fault};
use serde::Serialize;
use serde_json::json;

/// The most problems that are reported, which is enough to show a pattern. Reading stops once there are this many.
const MAX_PROBLEMS: usize = 20;

/// The most characters of a cell that a message quotes, which is enough to recognise it.
const MAX_QUOTED_CHARS: usize = 60;

/// One reason to refuse a file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Problem {
    /// The line number, which counts from 1 as in an editor.
    pub line: Option<u64>,
    /// The column's name, or else its number.
    pub column: Option<String>,
    /// What is wrong, and how to fix it.
    pub message: String,
}

impl Problem {
    pub(crate) fn general(message: impl Into<String>) -> Self {
        Self { line: None, column: None, message: message.into() }
    }

    pub(crate) fn on_line(line: u64, message: impl Into<String>) -> Self {
        Self { line: Some(line), ..Self::general(message) }
    }

    pub(crate) fn at(line: u64, column: impl ToString, message: impl Into<String>) -> Self {
        Self { column: Some(column.to_string()), ..Self::on_line(line, message) }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.line, &self.column) {
            (Some(line), Some(column)) => write!(out, "line {line}, column {column}: ")?,
            (Some(line), None) => write!(out, "line {line}: ")?,
            (None, _) => {}
        }
        out.write_str(&self.message)
    }
}

impl From<Problem> for Fault {
    fn from(problem: Problem) -> Self {
        refusal(vec![problem])
    }
}

impl From<std::io::Error> for Problem {
    fn from(error: std::io::Error) -> Self {
        Self::general(format!("the file cannot be read: {error}"))
    }
}

/// Builds the error for an import that failed because of these problems.
pub fn refusal(mut problems: Vec<Problem>) -> Fault {
    problems.truncate(MAX_PROBLEMS);
    let listed: String = problems.iter().map(|problem| format!("\n  {problem}")).collect();
    Fault::new(Code::INVALID_FILE, format!("nothing was imported:{listed}"))
        .with_details(json!({ "problems": problems }))
}

/// The problems found so far.
#[derive(Default)]
pub(crate) struct Problems(Vec<Problem>);

impl Problems {
    /// Adds a problem, and fails once there are [`MAX_PROBLEMS`].
    pub(crate) fn add(&mut self, problem: Problem) -> Result<(), Fault> {
        self.0.push(problem);
        if self.0.len() < MAX_PROBLEMS { Ok(()) } else { self.finish() }
    }

    pub(crate) fn finish(&mut self) -> Result<(), Fault> {
        if self.0.is_empty() { Ok(()) } else { Err(refusal(std::mem::take(&mut self.0))) }
    }
}

/// Quotes the start of a text for a message, in backticks and on one line.
pub(crate) fn quoted(text: &str) -> String {
    let start: String = text.chars().take(MAX_QUOTED_CHARS).map(|c| if c.is_control() { ' ' } else { c }).collect();
    format!("`{}{}`", start.trim(), if text.chars().nth(MAX_QUOTED_CHARS).is_some() { "…" } else { "" })
}
