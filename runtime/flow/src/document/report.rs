//! Collects the mistakes of one file.

use runnel_types::{Code, hint};

use super::Span;
use super::confusables::Confusable;
use crate::Diagnostic;

/// The most mistakes to report for one file. Nobody reads more at once, and locating each takes a pass over the file.
const MAX_MISTAKES: usize = 200;

/// How much of a line is shown on either side of a mistake. Minified JSON is all one line.
const CONTEXT_CHARS: usize = 100;

/// The mistakes found so far in one file, or in input that has no file.
///
/// Every reader takes the report, adds what it finds and continues. The caller then calls [`finish`](Self::finish).
#[derive(Default)]
pub(crate) struct Report {
    file: String,
    text: String,
    diagnostics: Vec<Diagnostic>,
    /// The number of mistakes found, including duplicates and those beyond [`MAX_MISTAKES`].
    found: usize,
    /// The characters that may be the cause of the mistakes, if there are any mistakes.
    confusables: Vec<Confusable>,
}

impl Report {
    pub fn new(file: &str, text: String) -> Self {
        Self { file: file.to_owned(), text, ..Self::default() }
    }

    /// Runs a reader over input that has no file.
    pub fn detached<T>(read: impl FnOnce(&mut Self) -> Option<T>) -> Result<T, Vec<Diagnostic>> {
        let mut report = Self::default();
        read(&mut report).filter(|_| report.found == 0).ok_or_else(|| report.finish())
    }

    pub fn file(&self) -> &str {
        &self.file
    }

    pub fn source(&self) -> &str {
        &self.text
    }

    pub fn is_empty(&self) -> bool {
        self.found == 0
    }

    pub fn suspect(&mut self, confusables: Vec<Confusable>) {
        self.confusables = confusables;
    }

    pub fn is_full(&self) -> bool {
        self.found >= MAX_MISTAKES
    }

    pub fn error(&mut self, code: Code, span: Span, message: impl Into<String>) {
        self.error_with_help(code, span, message, None);
    }

    pub fn error_with_help(&mut self, code: Code, span: Span, message: impl Into<String>, help: Option<String>) {
        if !self.is_full() {
            let mut diagnostic = Diagnostic { file: self.file.clone(), help, ..Diagnostic::new(code, message) };
            self.set_location(&mut diagnostic, span);
            // A YAML alias repeats the mistakes of its anchor, and each is reported only once.
            if !self.diagnostics.contains(&diagnostic) {
                self.diagnostics.push(diagnostic);
            }
        }
        self.found += 1;
    }

    /// Reports a `word` that is not among `known`, with a hint at what was meant.
    pub fn unknown<'a>(
        &mut self,
        code: Code,
        span: Span,
        message: String,
        word: &str,
        known: impl IntoIterator<Item = &'a str>,
    ) {
        let help = if self.is_full() { None } else { hint(word, known) };
        self.error_with_help(code, span, message, help);
    }

    /// Returns a diagnostic that has only a location, for a later check to complete if it finds a mistake.
    pub fn located(&self, span: Span) -> Diagnostic {
        let mut diagnostic = Diagnostic { file: self.file.clone(), ..Diagnostic::default() };
        self.set_location(&mut diagnostic, span);
        diagnostic
    }

    /// Narrows the span of a scalar to a `range` of its `value`.
    ///
    /// Quotes, escapes and line folding shift the offsets, so this searches the source for the same occurrence of the
    /// same text.
    pub fn narrow(&self, span: Span, value: &str, range: std::ops::Range<usize>) -> Span {
        let pieces = (self.text.get(span.start..span.end), value.get(..range.start), value.get(range));
        let (Some(source), Some(before), Some(part)) = pieces else { return span };
        if part.is_empty() || self.is_full() {
            return span;
        }
        match source.match_indices(part).nth(before.matches(part).count()) {
            Some((found, _)) => Span { start: span.start + found, end: span.start + found + part.len() },
            None => span,
        }
    }

    /// Returns the mistakes in the order of the file.
    pub fn finish(mut self) -> Vec<Diagnostic> {
        if !self.is_empty() {
            self.blame_confusables();
        }
        self.diagnostics.sort_by_key(|diagnostic| (diagnostic.line, diagnostic.column));
        if self.found > MAX_MISTAKES {
            let message = format!("there are more than {MAX_MISTAKES} mistakes; mend these and check again");
            self.diagnostics.push(Diagnostic { file: self.file, ..Diagnostic::new(Code::TOO_MANY_MISTAKES, message) });
        }
        self.diagnostics
    }

    /// A mistake that comes from a confusable character seems to be about correct text, so the character is named.
    fn blame_confusables(&mut self) {
        let code = Code::CONFUSABLE_CHARACTER;
        for confusable in std::mem::take(&mut self.confusables) {
            let (message, help) = (confusable.message(), confusable.help());
            if confusable.changes_structure {
                let found =
                    Diagnostic { code: code.into(), message, help: Some(help), ..self.located(confusable.span) };
                self.diagnostics.retain(|other| other.line != found.line || other.code == found.code);
                self.diagnostics.push(found);
                continue;
            }
            let word = self.located(confusable.within);
            for mistake in &mut self.diagnostics {
                if (mistake.line, mistake.column, mistake.length) == (word.line, word.column, word.length) {
                    mistake.help = Some(format!("{message}; {help}"));
                }
            }
        }
    }

    fn set_location(&self, diagnostic: &mut Diagnostic, span: Span) {
        if self.text.is_empty() {
            return;
        }
        let start = self.text.floor_char_boundary(span.start);
        let (earlier, later) = self.text.split_at(start);
        let before = earlier.rsplit('\n').next().unwrap_or_default();
        let after = later.split('\n').next().unwrap_or_default();
        let column = before.chars().count();
        let offending = &after[..after.floor_char_boundary(span.end.saturating_sub(start))];
        let length = offending.trim_end().chars().take(CONTEXT_CHARS).count();
        let shown = before.chars().skip(column.saturating_sub(CONTEXT_CHARS));
        let shown = shown.chain(after.chars().take(length + CONTEXT_CHARS));
        // Tabs would misalign the caret, and the user's terminal would interpret other control characters.
        diagnostic.source_line = shown.map(|c| if c.is_control() { ' ' } else { c }).collect();
        diagnostic.line = earlier.bytes().filter(|byte| *byte == b'\n').count() as u32 + 1;
        diagnostic.column = column as u32 + 1;
        diagnostic.offset = column.min(CONTEXT_CHARS) as u32;
        diagnostic.length = length as u32;
    }
}
