//! Filters on text. A subject of another type is first converted to text.

use serde_json::Value;

use super::{Arguments, Context, Function, function, items_of};
use crate::meter::{Result, invalid};
use crate::operators::is_truthy;

pub(super) const FILTERS: &[Function] = &[
    function(&["string"], &[], |context, args| convert(context, args, str::to_owned)),
    function(&["upper"], &[], |context, args| convert(context, args, str::to_uppercase)),
    function(&["lower"], &[], |context, args| convert(context, args, str::to_lowercase)),
    function(&["capitalize"], &[], |context, args| convert(context, args, capitalize)),
    function(&["title"], &[], |context, args| convert(context, args, title)),
    function(&["trim", "strip"], &["chars?"], |context, args| trim(context, args, true, true)),
    function(&["lstrip"], &["chars?"], |context, args| trim(context, args, true, false)),
    function(&["rstrip"], &["chars?"], |context, args| trim(context, args, false, true)),
    function(&["removeprefix"], &["prefix"], |context, args| remove(context, args, |text, it| text.strip_prefix(it))),
    function(&["removesuffix"], &["suffix"], |context, args| remove(context, args, |text, it| text.strip_suffix(it))),
    function(&["replace"], &["old", "new", "count?"], replace),
    function(&["split"], &["separator|sep?", "limit|maxsplit?"], split),
    function(&["rsplit"], &["separator|sep?", "limit|maxsplit?"], split_from_end),
    function(&["lines"], &[], lines),
    function(&["splitlines"], &["keepends?"], python_lines),
    function(&["startswith"], &["prefix"], starts_with),
    function(&["endswith"], &["suffix"], ends_with),
    function(&["find"], &["sub"], |context, args| find(context, args, |text, part| text.find(part))),
    function(&["rfind"], &["sub"], |context, args| find(context, args, |text, part| text.rfind(part))),
    function(&["isdigit"], &[], |context, args| consists_of(context, args, |c| c.is_ascii_digit())),
    function(&["isalpha"], &[], |context, args| consists_of(context, args, char::is_alphabetic)),
    function(&["isalnum"], &[], |context, args| consists_of(context, args, char::is_alphanumeric)),
    function(&["isspace"], &[], |context, args| consists_of(context, args, char::is_whitespace)),
    function(&["islower"], &[], is_lower),
    function(&["isupper"], &[], is_upper),
    function(&["wordcount"], &[], word_count),
];

/// The characters that end a line in Python.
const LINE_BREAKS: [char; 10] = ['\n', '\r', '\x0b', '\x0c', '\x1c', '\x1d', '\x1e', '\u{85}', '\u{2028}', '\u{2029}'];

/// Applies a conversion that keeps the text near its length. Working character by character is slow, so it is charged
/// as more than a copy.
fn convert(context: &mut Context<'_>, args: Arguments<'_>, change: fn(&str) -> String) -> Result<Value> {
    let text = context.text(args.subject())?;
    context.meter.charge_bytes(text.len() * 2)?;
    Ok(change(&text).into())
}

fn capitalize(text: &str) -> String {
    let mut chars = text.chars();
    chars.next().into_iter().flat_map(char::to_uppercase).collect::<String>() + &chars.as_str().to_lowercase()
}

fn title(text: &str) -> String {
    text.split_inclusive(|c: char| c.is_whitespace() || "-([{<".contains(c)).map(capitalize).collect()
}

fn trim(context: &mut Context<'_>, args: Arguments<'_>, at_start: bool, at_end: bool) -> Result<Value> {
    let (text, chars) = (context.text(args.subject())?, context.text(args.get(1))?);
    context.meter.charge_bytes(text.len().saturating_mul(chars.len()))?;
    let is_trimmed = |c: char| if args.get(1).is_null() { c.is_whitespace() } else { chars.contains(c) };
    Ok(text.trim_start_matches(|c| at_start && is_trimmed(c)).trim_end_matches(|c| at_end && is_trimmed(c)).into())
}

fn remove(
    context: &mut Context<'_>,
    args: Arguments<'_>,
    strip: for<'a> fn(&'a str, &str) -> Option<&'a str>,
) -> Result<Value> {
    let text = context.text(args.subject())?;
    Ok(strip(&text, &context.text(args.get(1))?).unwrap_or(&text).into())
}

fn replace(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let (text, old, new) = (context.text(args.subject())?, context.text(args.get(1))?, context.text(args.get(2))?);
    let count = text.matches(&*old).take(args.limit(3)?).count();
    context.meter.charge_visits(count)?;
    context.meter.charge_bytes(count.saturating_mul(new.len()))?;
    Ok(text.replacen(&*old, &new, count).into())
}

fn split(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let (text, separator) = (context.text(args.subject())?, context.text(args.get(1))?);
    let pieces = args.limit(2)?.saturating_add(1);
    if args.get(1) == "" {
        return invalid("the separator cannot be empty; `| list` gives the characters");
    }
    if !separator.is_empty() && !args.subject().is_null() {
        return text.splitn(pieces, &*separator).map(|piece| context.meter.text(piece)).collect();
    }
    let (mut words, mut rest) = (Vec::new(), text.trim_start());
    while !rest.is_empty() {
        let end = rest.find(char::is_whitespace).filter(|_| words.len() + 1 < pieces).unwrap_or(rest.len());
        words.push(context.meter.text(&rest[..end])?);
        rest = rest[end..].trim_start();
    }
    Ok(words.into())
}

fn lines(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    context.text(args.subject())?.lines().map(|line| context.meter.text(line)).collect()
}

/// Splits the reversed text, and reverses the pieces.
fn split_from_end(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let mut reversed = |value: &Value| match value {
        Value::Null => Ok(Value::Null),
        _ => context.text(value).map(|text| text.chars().rev().collect::<String>().into()),
    };
    let (text, separator) = (reversed(args.subject())?, reversed(args.get(1))?);
    let pieces = split(context, Arguments(&[&text, &separator, args.get(2)]))?;
    let restored = |piece: &Value| piece.as_str().unwrap_or_default().chars().rev().collect::<String>();
    items_of(&pieces)?.iter().rev().map(|piece| context.meter.text(&restored(piece))).collect()
}

/// Splits text into lines as Python does. Each line is given without its ending, and with it.
pub(super) fn split_lines(mut rest: &str) -> impl Iterator<Item = (&str, &str)> {
    std::iter::from_fn(move || {
        let length = Some(rest).filter(|rest| !rest.is_empty())?.find(LINE_BREAKS).unwrap_or(rest.len());
        let after = &rest[length..];
        let ending = if after.starts_with("\r\n") { 2 } else { after.chars().next().map_or(0, char::len_utf8) };
        let line;
        (line, rest) = rest.split_at(length + ending);
        Some((&line[..length], line))
    })
}

fn python_lines(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let (text, keeps_ends) = (context.text(args.subject())?, is_truthy(args.get(1)));
    split_lines(&text).map(|(bare, whole)| context.meter.text(if keeps_ends { whole } else { bare })).collect()
}

pub(super) fn starts_with(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    has_any(context, args, |text, prefix| text.starts_with(prefix))
}

pub(super) fn ends_with(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    has_any(context, args, |text, suffix| text.ends_with(suffix))
}

/// Whether `has` holds for the subject and the argument, or for any item of an argument that is a list.
fn has_any(context: &mut Context<'_>, args: Arguments<'_>, has: fn(&str, &str) -> bool) -> Result<Value> {
    let (text, wanted) = (context.text(args.subject())?, args.get(1));
    for choice in wanted.as_array().map_or(std::slice::from_ref(wanted), Vec::as_slice) {
        context.meter.charge_visits(1)?;
        if has(&text, &context.text(choice)?) {
            return Ok(true.into());
        }
    }
    Ok(false.into())
}

/// Gives the position of a match in characters, or -1 if there is none.
fn find(context: &mut Context<'_>, args: Arguments<'_>, search: fn(&str, &str) -> Option<usize>) -> Result<Value> {
    let text = context.text(args.subject())?;
    Ok(search(&text, &context.text(args.get(1))?).map_or((-1).into(), |at| text[..at].chars().count().into()))
}

fn consists_of(context: &mut Context<'_>, args: Arguments<'_>, accepts: fn(char) -> bool) -> Result<Value> {
    let text = context.text(args.subject())?;
    Ok((!text.is_empty() && text.chars().all(accepts)).into())
}

pub(super) fn is_lower(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let text = context.text(args.subject())?;
    Ok((text.contains(char::is_lowercase) && !text.contains(char::is_uppercase)).into())
}

pub(super) fn is_upper(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let text = context.text(args.subject())?;
    Ok((text.contains(char::is_uppercase) && !text.contains(char::is_lowercase)).into())
}

fn word_count(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let text = context.text(args.subject())?;
    Ok(text.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty()).count().into())
}
