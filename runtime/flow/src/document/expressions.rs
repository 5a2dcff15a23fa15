//! Compiles the expressions in an item, to report their mistakes and learn what they refer to.

use runnel_expr::{Findings, Shape, Syntax, Use};

use super::{Content, Item, Report, Span};

/// Something that an expression refers to, and the text that it stands in.
pub(crate) struct Reference<'a> {
    pub target: Use,
    text: &'a str,
    span: Span,
}

impl Reference<'_> {
    /// Its place in the file. Finding that takes a search, so it is done only for a mistake.
    pub fn span(&self, report: &Report) -> Span {
        report.narrow(self.span, self.text, self.target.range.clone())
    }
}

impl Report {
    /// `syntax` applies if the item itself is text. Text within a list or map has its expressions in braces.
    pub fn expressions<'a>(&mut self, item: &'a Item, syntax: Syntax, references: &mut Vec<Reference<'a>>) {
        match &item.content {
            Content::List(items) => items.iter().for_each(|item| self.expressions(item, Syntax::Text, references)),
            Content::Map(entries) => {
                for entry in entries {
                    self.expressions_in(&entry.key, entry.key_span, Syntax::Text, references);
                    self.expressions(&entry.value, Syntax::Text, references);
                }
            }
            Content::Scalar(_) | Content::Broken => {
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
        for mistake in findings.mistakes {
            let span = self.narrow(span, text, mistake.range);
            self.error_with_help(mistake.code, span, mistake.message, mistake.help);
        }
        references.extend(findings.uses.into_iter().map(|target| Reference { target, text, span }));
    }
}
