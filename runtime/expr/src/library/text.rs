//! Filters on text. A subject of another type is first converted to text.

use serde_json::Value;

use super::{Arguments, Context, Function, function};
use crate::meter::{Result, invalid};
use crate::operators::is_truthy;

pub(super) const FILTERS: &[Function] = &[
    function(&["string"], &[], |context, args| convert(context, args, str::to_owned)),
    function(&["upper"], &[], |context, args| convert(context, args, str::to_uppercase)),
    function(&["lower"], &[], |context, args| convert(context, args, str::to_lowercase)),
    function(&["capitalize"], &[], |context, args| convert(context, args, capitalize)),
    function(&["title"], &[], |context, args| convert(context, args, title)),
    function(&["trim", "strip"], &["chars?"], trim),
    function(&["replace"], &["old", "new", "count?"], replace),
    function(&["split"], &["separator?", "limit?"], split),
    function(&["lines"], &[], lines),
    function(&["truncate"], &["length?", "end?"], truncate),
    function(&["indent"], &["width?", "first?"], indent),
    function(&["startswith"], &["prefix"], starts_with),
    function(&["endswith"], &["suffix"], ends_with),
    function(&["format"], &["..."], format),
];

/// Applies a conversion that keeps the text near its length. Working character by character is slow, so it is charged
/// as more than a copy.
fn convert(context: &mut Context<'_>, args: Arguments<'_>, change: fn(&str) -> String) -> Result<Value> {
    let text = context.text(args.subject())?;
    context.meter.charge_bytes(text.len() * 2)?;
    Ok(change(&text).into())
}

fn capitalize(text: &str) -> String {
    let mut chars = text.chars();
    chars.next().into_iter().flat_map(char::to_uppercase).chain(chars.flat_map(char::to_lowercase)).collect()
}

fn title(text: &str) -> String {
    text.split_inclusive(|c: char| c.is_whitespace() || "-([{<".contains(c)).map(capitalize).collect()
}

fn trim(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let (text, chars) = (context.text(args.subject())?, context.text(args.get(1))?);
    context.meter.charge_bytes(text.len().saturating_mul(chars.len()))?;
    Ok(if args.get(1).is_null() { text.trim() } else { text.trim_matches(|c| chars.contains(c)) }.into())
}

fn replace(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let (text, old, new) = (context.text(args.subject())?, context.text(args.get(1))?, context.text(args.get(2))?);
    let count = text.matches(&*old).take(args.count(3)?.unwrap_or(usize::MAX)).count();
    context.meter.charge_visits(count)?;
    context.meter.charge_bytes(count.saturating_mul(new.len()))?;
    Ok(text.replacen(&*old, &new, count).into())
}

fn split(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let (text, separator) = (context.text(args.subject())?, context.text(args.get(1))?);
    let pieces = args.count(2)?.map_or(usize::MAX, |limit| limit.saturating_add(1));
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

fn truncate(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let (text, length) = (context.text(args.subject())?, args.count(1)?.unwrap_or(255));
    if text.chars().nth(length).is_none() {
        return Ok(text.into());
    }
    let end = if args.get(2).is_null() { "...".into() } else { context.text(args.get(2))? };
    let kept = text.chars().take(length.saturating_sub(end.chars().count()));
    Ok(kept.chain(end.chars()).take(length).collect::<String>().into())
}

fn indent(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let (text, width) = (context.text(args.subject())?, args.count(1)?.unwrap_or(4));
    let mut out = String::new();
    for (number, line) in text.split_inclusive('\n').enumerate() {
        if (number > 0 || is_truthy(args.get(2))) && !line.trim().is_empty() {
            context.meter.charge_bytes(width)?;
            out.extend(std::iter::repeat_n(' ', width));
        }
        out.push_str(line);
    }
    Ok(out.into())
}

pub(super) fn starts_with(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    Ok(context.text(args.subject())?.starts_with(&*context.text(args.get(1))?).into())
}

pub(super) fn ends_with(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    Ok(context.text(args.subject())?.ends_with(&*context.text(args.get(1))?).into())
}

/// Formats like printf. It supports `%s`, `%d`, `%x` and `%f`, the flags `-` and `0`, a width and a precision.
fn format(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let pattern = context.text(args.subject())?;
    let (mut out, mut rest, mut used) = (String::new(), &*pattern, 0);
    while let Some((literal, after)) = rest.split_once('%') {
        out.push_str(literal);
        let (modifiers, after) =
            after.split_at(after.find(|c: char| !"-.0123456789".contains(c)).unwrap_or(after.len()));
        let mut chars = after.chars();
        let conversion = chars.next();
        rest = chars.as_str();
        if conversion == Some('%') {
            out.push('%');
            continue;
        }
        used += 1;
        if used >= args.0.len() {
            return invalid("the pattern has more places than there are values");
        }
        let (width, precision) = modifiers.split_once('.').map_or((modifiers, None), |(w, p)| (w, Some(p)));
        let text = format_one(context, args, used, conversion, precision.map(size).transpose()?)?;
        let padding = size(width.trim_start_matches('-'))?.saturating_sub(text.chars().count());
        context.meter.charge_bytes(padding + text.len())?;
        let (sign, digits) = text.split_at(usize::from(text.starts_with('-')));
        match width.chars().next() {
            Some('-') => out.extend([text.as_str(), &" ".repeat(padding)]),
            Some('0') => out.extend([sign, &"0".repeat(padding), digits]),
            _ => out.extend([&" ".repeat(padding), text.as_str()]),
        }
    }
    Ok((out + rest).into())
}

fn size(digits: &str) -> Result<usize> {
    match digits.parse::<u8>() {
        Ok(size) => Ok(size.into()),
        Err(_) if digits.is_empty() => Ok(0),
        Err(_) => invalid("a width or precision must be a number up to 255"),
    }
}

fn format_one(
    context: &mut Context<'_>,
    args: Arguments<'_>,
    position: usize,
    conversion: Option<char>,
    precision: Option<usize>,
) -> Result<String> {
    context.meter.charge_values(1)?;
    let value = args.get(position);
    if conversion == Some('s') {
        return Ok(context.text(value)?.chars().take(precision.unwrap_or(usize::MAX)).collect());
    }
    let Some((number, float)) = value.as_number().zip(value.as_f64()) else {
        return super::expected("a number", value);
    };
    let whole = number.as_i128().unwrap_or(float as i128);
    match conversion {
        Some('d') => Ok(whole.to_string()),
        Some('x') => Ok(format!("{}{:x}", if whole < 0 { "-" } else { "" }, whole.unsigned_abs())),
        Some('f') => Ok(format!("{float:.*}", precision.unwrap_or(6))),
        _ => invalid("the pattern may hold only %s, %d, %x, %f and %%"),
    }
}
