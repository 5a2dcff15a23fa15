//! Renders values as plain text, into URLs and into markup, with the escaping that each needs.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use crate::eval::{Evaluator, short_circuits};
use crate::meter::{Meter, Result, invalid};
use crate::operand::Operand;
use crate::tree::{Expr, Operator, Part};

/// Everything but the characters that RFC 3986 calls unreserved.
const COMPONENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// The characters to encode in a URL's authority. An inserted host may have a port or be an IPv6 address, but it may
/// not end the authority or turn the text before it into a user name.
const AUTHORITY: &AsciiSet = &COMPONENT.remove(b':').remove(b'[').remove(b']');

/// The characters that have a meaning in Telegram's MarkdownV2.
const MARKDOWN_SPECIALS: &str = "\\_*[]()~`>#+-=|{}.!";

/// The escaping that keeps an inserted value from being read as syntax of the text around it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Escape {
    None,
    Html,
    Markdown,
    UrlComponent,
    UrlAuthority,
}

impl Escape {
    /// Returns the escaping for the markup language that a node's `format` names.
    pub fn for_format(format: &Value) -> Self {
        match format.as_str() {
            Some("html") => Self::Html,
            Some("markdown") => Self::Markdown,
            _ => Self::None,
        }
    }

    pub fn push(self, meter: &mut Meter, out: &mut String, text: &str) -> Result<()> {
        let mut encode = |set| utf8_percent_encode(text, set).try_for_each(|piece| meter.push(out, piece));
        match self {
            Self::UrlComponent => encode(COMPONENT),
            Self::UrlAuthority => encode(AUTHORITY),
            Self::None => meter.push(out, text),
            Self::Html => text.chars().try_for_each(|c| match c {
                '&' => meter.push(out, "&amp;"),
                '<' => meter.push(out, "&lt;"),
                '>' => meter.push(out, "&gt;"),
                '"' => meter.push(out, "&quot;"),
                '\'' => meter.push(out, "&#39;"),
                _ => meter.push(out, c.encode_utf8(&mut [0; 4])),
            }),
            Self::Markdown => text.chars().try_for_each(|c| {
                meter.push(out, if MARKDOWN_SPECIALS.contains(c) { "\\" } else { "" })?;
                meter.push(out, c.encode_utf8(&mut [0; 4]))
            }),
        }
    }
}

/// Converts a value to text. Null becomes empty text, whole numbers have no fraction, and lists and objects become
/// JSON.
pub(super) fn to_text<'a>(meter: &mut Meter, value: &'a Value) -> Result<Cow<'a, str>> {
    let text = match value {
        Value::Null => Cow::Borrowed(""),
        Value::String(text) => Cow::Borrowed(text.as_str()),
        Value::Number(number) if number.is_f64() => Cow::Owned((number.as_f64().unwrap_or_default() + 0.0).to_string()),
        _ => {
            let mut json = Vec::new();
            meter.write(&mut json, |out| serde_json::to_writer(out, value))?;
            return Ok(Cow::Owned(into_string(json)));
        }
    };
    meter.charge_bytes(text.len())?;
    Ok(text)
}

pub(super) fn into_string(json: Vec<u8>) -> String {
    String::from_utf8(json).expect("serde_json writes UTF-8")
}

/// The section of a URL in which the text rendered so far ends.
#[derive(Clone, Copy, PartialEq, Eq)]
enum UrlSection {
    Scheme,
    Authority,
    Path,
    Query,
}

impl UrlSection {
    /// Returns the section at the end of `url`, given that byte `from` is in this section.
    fn advance(self, url: &str, from: usize) -> Self {
        url.bytes().enumerate().skip(from).fold(self, |section, (at, byte)| match (section, byte) {
            (_, b'?' | b'#') => Self::Query,
            (Self::Scheme, b'/') if url[..at].ends_with(":/") => Self::Authority,
            (Self::Scheme, b'/') if url[..at].ends_with(':') => Self::Scheme,
            (Self::Scheme | Self::Authority, b'/') => Self::Path,
            _ => section,
        })
    }
}

impl<'a> Evaluator<'a> {
    pub(super) fn text(&mut self, parts: &'a [Part]) -> Result<String> {
        self.markup(parts, Escape::None)
    }

    pub(super) fn markup(&mut self, parts: &'a [Part], escape: Escape) -> Result<String> {
        let mut out = String::new();
        for part in parts {
            match part {
                Part::Literal(text) => self.context.meter.push(&mut out, text)?,
                Part::Value(tree) => self.insert(&mut out, tree, escape)?,
            }
        }
        Ok(out)
    }

    /// Renders a URL and percent-encodes the inserted values. A value at the very start is the base URL and is not
    /// encoded.
    pub(super) fn url(&mut self, parts: &'a [Part]) -> Result<String> {
        let (mut out, mut section, mut dot_values) = (String::new(), UrlSection::Scheme, Vec::new());
        for part in parts {
            let start = out.len();
            match (part, section) {
                (Part::Literal(text), _) => self.context.meter.push(&mut out, text)?,
                (Part::Value(tree), UrlSection::Scheme) if start == 0 => self.insert(&mut out, tree, Escape::None)?,
                (Part::Value(tree), UrlSection::Scheme | UrlSection::Authority) => {
                    self.insert(&mut out, tree, Escape::UrlAuthority)?;
                }
                (Part::Value(tree), UrlSection::Path | UrlSection::Query) => {
                    self.insert(&mut out, tree, Escape::UrlComponent)?;
                    if section == UrlSection::Path && matches!(&out[start..], "." | "..") {
                        dot_values.push((start, self.source));
                    }
                }
            }
            section = section.advance(&out, start);
        }
        // Encoding cannot make a dot segment harmless, because `%2E%2E` goes up a level just as `..` does.
        if let Some((_, source)) = dot_values.into_iter().find(|(at, _)| is_in_dot_segment(&out, *at)) {
            self.source = source;
            return invalid("`.` and `..` cannot be a segment of a URL's path");
        }
        Ok(out)
    }

    /// Evaluates `tree` and appends its escaped value. `| safe` turns escaping off only if it is the last operation on
    /// the value, or on one side of `~`.
    fn insert(&mut self, out: &mut String, tree: &'a Expr, escape: Escape) -> Result<()> {
        let value = match tree {
            Expr::WithSource(source, inner) => {
                self.source = source;
                return self.insert(out, inner, escape);
            }
            Expr::Safe(inner) => return self.insert(out, inner, Escape::None),
            Expr::Binary(Operator::Concat, sides) => {
                return sides.iter().try_for_each(|side| self.insert(out, side, escape));
            }
            Expr::Conditional(parts) => return self.branch(parts).and_then(|branch| self.insert(out, branch, escape)),
            Expr::Fallback(keep, sides) => match self.eval_lazily(&sides[0])? {
                left if !short_circuits(*keep, &left) => return self.insert(out, &sides[1], escape),
                left if matches!(sides[0], Expr::Safe(_)) => return self.push_value(out, &left, Escape::None),
                left => left,
            },
            _ => self.eval_lazily(tree)?,
        };
        self.push_value(out, &value, escape)
    }

    fn push_value(&mut self, out: &mut String, value: &Operand<'_>, escape: Escape) -> Result<()> {
        let text = value.text(&mut self.context.meter)?;
        escape.push(&mut self.context.meter, out, &text)
    }
}

fn is_in_dot_segment(url: &str, at: usize) -> bool {
    let (before, after) = url.split_at(at);
    let (head, tail) = (before.trim_end_matches('.'), after.trim_start_matches('.'));
    let dots = url.len() - head.len() - tail.len();
    dots <= 2 && head.ends_with('/') && (tail.is_empty() || tail.starts_with(['/', '?', '#']))
}
