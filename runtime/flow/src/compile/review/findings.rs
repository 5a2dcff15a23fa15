//! Collects the findings of a review for one file.

use runnel_types::Code;

use crate::Diagnostic;
use crate::document::{Report, Span};

/// The most findings of one level in a file. Nobody reads more at once, and locating each takes a pass over the file.
const MAX_FINDINGS: usize = 100;

/// How much a finding proves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Level {
    /// The node fails whenever it runs.
    Failure,
    /// The flow probably does not do what was meant, or needs something that can still be provided.
    Warning,
    /// The file would behave differently in a later edition.
    Note,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Findings {
    found: Vec<(Level, Span, Diagnostic)>,
    counts: [usize; 3],
}

impl Findings {
    /// Adds a finding. `describe` gives its message and its help, and is not called once the level is full.
    pub fn add(&mut self, level: Level, code: Code, span: Span, describe: impl FnOnce() -> (String, String)) {
        if self.is_full(level) {
            return;
        }
        let (message, help) = describe();
        let finding = (level, span, Diagnostic { help: Some(help), ..Diagnostic::new(code, message) });
        self.counts[level as usize] += 1;
        // A YAML alias repeats the findings of its anchor.
        if !self.found.contains(&finding) {
            self.found.push(finding);
        }
    }

    pub fn is_full(&self, level: Level) -> bool {
        self.counts[level as usize] >= MAX_FINDINGS
    }

    pub fn spans(&self, level: Level) -> Vec<Span> {
        self.found.iter().filter(|(own, ..)| *own == level).map(|(_, span, _)| *span).collect()
    }

    /// Returns the findings with their lines, in the order of the file.
    pub fn locate(mut self, report: &Report) -> impl Iterator<Item = (Level, Diagnostic)> {
        self.found.sort_by_key(|(_, span, _)| span.start);
        self.found.into_iter().map(|(level, span, Diagnostic { code, message, help, .. })| {
            (level, Diagnostic { code, message, help, ..report.located(span) })
        })
    }
}
