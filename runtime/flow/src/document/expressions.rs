//! Compiles the expressions in an item, to report their mistakes and collect their references.

use runnel_expr::{Findings, Shape, Syntax, Use};

use super::{Content, Item, Report, Span};

/// A reference that an expression makes, with the text that contains the expression.
pub(crate) struct Reference<'a> {
    pub target: Use,
    text: &'a str,
    span: Span,
}

impl Reference<'_> {
    /// Returns the span of the whole text that contains the reference.
    pub fn text_span(&self) -> Span {
        self.span
    }

    /// Returns the span of the reference in the file. This takes a search, so it is called only to report a mistake.
    pub fn span(&self, report: &Report) -> Span {
        report.narrow(self.span, self.text, self.target.range.clone())
    }
}

impl Report {
    /// Compiles every expression in `item`, and appends their references to `references`. `syntax` applies if the item
    /// itself is text. Text inside a list or map always has its expressions in braces.
    pub fn expressions<'a>(&mut self, item: &'a Item, syntax: Syntax, references: &mut Vec<Reference<'a>>) {
        match &item.content {
            Content::List(items) => items.iter().for_each(|item| self.expressions(item, Syntax::Text, references)),
            Content::Map(entries) => {
                for entry in entries {
                    self.expressions_in(&entry.key, entry.key_span, Syntax::Text, references);
                    self.expressions(&entry.value, Syntax::Text, references);
                }
            }
            Content::Scalar(_) | Content::Invalid => {
                if let Some(text) = item.as_str() {
                    self.expressions_in(text, item.span, syntax, references);
                }
            }
        }
    }

    pub fn expressions_in<'a>(
        &mut self,
        text: &'a str,
        span: Span,
        syntax: Syntax,
        references: &mut Vec<Reference<'a>>,
    ) {
        if syntax == Syntax::Text && Shape::of(text) == Shape::Constant {
            return;
        }
        let findings = Findings::of(text, syntax);
        for mistake in findings.errors {
            let span = self.narrow(span, text, mistake.range);
            self.error_with_help(mistake.code, span, mistake.message, mistake.help);
        }
        references.extend(findings.uses.into_iter().map(|target| Reference { target, text, span }));
    }
}
