//! Filters that cut, pad, indent and wrap text. Lengths and widths count characters.

use serde_json::Value;

use super::text::split_lines;
use super::{Arguments, Context, Function, function};
use crate::meter::{Result, invalid};
use crate::operators::is_truthy;

pub(super) const FILTERS: &[Function] = &[
    function(&["truncate"], &["length?", "killwords?", "end?", "leeway?"], truncate),
    function(&["indent"], &["width?", "first?", "blank?"], indent),
    // If the padding is odd, Python puts the extra character on the left only for an odd width.
    function(&["center"], &["width?", "fillchar?"], |context, args| {
        pad(context, args, |padding, width| padding / 2 + (padding & width & 1))
    }),
    function(&["ljust"], &["width", "fillchar?"], |context, args| pad(context, args, |_, _| 0)),
    function(&["rjust"], &["width", "fillchar?"], |context, args| pad(context, args, |padding, _| padding)),
    function(&["zfill"], &["width"], zero_fill),
    function(&["wordwrap"], &["width?", "break_long_words?", "wrapstring?", "break_on_hyphens?"], word_wrap),
];

fn truncate(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let (text, length) = (context.text(args.subject())?, args.count(1)?.unwrap_or(255));
    if text.chars().nth(length.saturating_add(args.count(4)?.unwrap_or(0))).is_none() {
        return Ok(text.into());
    }
    // Text in place of `killwords` counts as true, and is also the ending, as in `truncate(9, '…')`.
    let end = match (args.get(2), args.get(3)) {
        (end @ Value::String(_), Value::Null) => context.text(end)?,
        (_, Value::Null) => "...".into(),
        (_, end) => context.text(end)?,
    };
    let kept: String = text.chars().take(length.saturating_sub(end.chars().count())).collect();
    let cuts_words = args.get(2).is_string() || is_truthy(args.get(2));
    let kept = kept.rsplit_once(' ').filter(|_| !cuts_words).map_or(&*kept, |(words, _)| words);
    Ok(kept.chars().chain(end.chars()).take(length).collect::<String>().into())
}

fn indent(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let text = context.text(args.subject())? + "\n";
    let (unit, count) = match args.get(1) {
        Value::String(unit) => (unit.as_str(), 1),
        _ => (" ", args.count(1)?.unwrap_or(4)),
    };
    let mut out = String::new();
    for (number, (line, _)) in split_lines(&text).enumerate() {
        out.push_str(if number > 0 { "\n" } else { "" });
        if if number == 0 { is_truthy(args.get(2)) } else { !line.is_empty() || is_truthy(args.get(3)) } {
            context.meter.charge_bytes(unit.len().saturating_mul(count))?;
            out.push_str(&unit.repeat(count));
        }
        out.push_str(line);
    }
    Ok(out.into())
}

/// Pads the subject to a width. `left` gets the padding and the width, and returns how much goes before the text.
fn pad(context: &mut Context<'_>, args: Arguments<'_>, left: fn(usize, usize) -> usize) -> Result<Value> {
    let (text, width) = (context.text(args.subject())?, args.count(1)?.unwrap_or(80));
    let fill = if args.get(2).is_null() { " ".into() } else { context.text(args.get(2))? };
    if fill.chars().count() != 1 {
        return invalid("the padding must be one character");
    }
    let padding = width.saturating_sub(text.chars().count());
    context.meter.charge_bytes(padding.saturating_mul(fill.len()))?;
    let before = left(padding, width);
    Ok((fill.repeat(before) + &text + &fill.repeat(padding - before)).into())
}

fn zero_fill(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let text = context.text(args.subject())?;
    let padding = args.count(1)?.unwrap_or(0).saturating_sub(text.chars().count());
    context.meter.charge_bytes(padding)?;
    let (sign, digits) = text.split_at(usize::from(text.starts_with(['+', '-'])));
    Ok([sign, &"0".repeat(padding), digits].concat().into())
}

/// The settings of `wordwrap`, which breaks lines where Python's `textwrap` does.
struct Wrapping {
    width: usize,
    breaks_long_words: bool,
    breaks_on_hyphens: bool,
}

fn word_wrap(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let text = context.text(args.subject())?;
    let width @ 1.. = args.count(1)?.unwrap_or(79) else { return invalid("the width must be at least 1") };
    let is_on = |position| args.get(position).is_null() || is_truthy(args.get(position));
    let wrapping = Wrapping { width, breaks_long_words: is_on(2), breaks_on_hyphens: is_on(4) };
    let separator = if args.get(3).is_null() { "\n".into() } else { context.text(args.get(3))? };
    // Every character may become a chunk and a line of its own, and each of those is a slice.
    context.meter.charge_visits(text.len() * 5)?;
    let mut out = String::new();
    for (number, (paragraph, _)) in split_lines(&text).enumerate() {
        context.meter.push(&mut out, if number > 0 { &separator } else { "" })?;
        let paragraph: Vec<char> = paragraph.chars().collect();
        for (number, line) in wrapping.lines(&paragraph).into_iter().enumerate() {
            context.meter.push(&mut out, if number > 0 { &separator } else { "" })?;
            out.extend(line);
        }
    }
    Ok(out.into())
}

impl Wrapping {
    fn lines<'a>(&self, text: &'a [char]) -> Vec<&'a [char]> {
        let mut ends = (1..=text.len()).filter(|at| self.may_break(text, *at)).peekable();
        let (mut lines, mut start) = (Vec::new(), 0);
        while start < text.len() {
            if !lines.is_empty() && text[start].is_ascii_whitespace() {
                start = ends.next().unwrap_or(text.len());
            }
            // The line runs from `start` to `end`, and its last chunk begins at `last`.
            let (mut last, mut end) = (start, start);
            while let Some(next) = ends.next_if(|next| next - start <= self.width) {
                (last, end) = (end, next);
            }
            if ends.peek().is_some_and(|next| next - end > self.width) {
                if self.breaks_long_words {
                    (last, end) = (end, end + self.cut(&text[end..start + self.width]));
                } else if end == start {
                    end = ends.next().unwrap_or(text.len());
                }
            }
            let kept = if text[last..end].iter().all(char::is_ascii_whitespace) { last } else { end };
            lines.extend(Some(&text[start..kept]).filter(|line| !line.is_empty()));
            start = end;
        }
        lines
    }

    /// Returns how much to keep of the part of a long word that fits the line.
    fn cut(&self, fitting: &[char]) -> usize {
        let hyphen = fitting.iter().rposition(|c| *c == '-').filter(|_| self.breaks_on_hyphens);
        hyphen.filter(|at| fitting[..*at].iter().any(|c| *c != '-')).map_or(fitting.len(), |at| at + 1)
    }

    /// Whether a line may end before position `at`: next to white space, after the hyphen between two words, or next
    /// to a dash such as `--`.
    fn may_break(&self, text: &[char], at: usize) -> bool {
        let (before, after) = text.split_at(at);
        let (Some(previous), Some(next)) = (before.last(), after.first()) else { return true };
        if previous.is_ascii_whitespace() != next.is_ascii_whitespace() || !self.breaks_on_hyphens {
            return previous.is_ascii_whitespace() != next.is_ascii_whitespace();
        }
        let is_letter = |c: &char| c.is_alphabetic() || *c == '_';
        let is_word = |c: &char| c.is_alphanumeric() || *c == '_';
        let ends_word = |c: &char| is_word(c) || "!\"'&.,?".contains(*c);
        let follows_hyphen = matches!(before, [.., a, '-', b, '-'] | [.., a, b, '-'] if is_letter(a) && is_letter(b))
            && matches!(after, [a, '-', b, ..] | [a, b, ..] if is_letter(a) && is_letter(b));
        let starts_dash = || after.starts_with(&['-', '-']) && after.iter().find(|c| **c != '-').is_some_and(is_word);
        let ends_dash = || before.ends_with(&['-', '-']) && before.iter().rfind(|c| **c != '-').is_some_and(ends_word);
        follows_hyphen || (ends_word(previous) && starts_dash()) || (is_word(next) && ends_dash())
    }
}
