//! Formats values by a pattern, as Python does with `%` and with `str.format`, and formats sizes of files.

use serde_json::Value;

use super::{Arguments, Context, Function, expected, function};
use crate::meter::{EvalError, Result, invalid};
use crate::operators::{as_integer, is_truthy};

pub(super) const FILTERS: &[Function] =
    &[function(&["format"], &["..."], percent_format), function(&["filesizeformat"], &["binary?"], file_size)];

/// The function behind `text.format(...)`, which differs from the filter of that name.
pub(super) static FORMAT_METHOD: Function = function(&["format"], &["..."], format_method);

/// The precision of a number whose pattern gives none.
const DEFAULT_PRECISION: usize = 6;

/// How one value is written. Both kinds of pattern are parsed to this.
#[derive(Default)]
struct Spec {
    fill: Option<char>,
    /// `<`, `>` or `^`, or `=` to put the padding between the sign and the digits.
    align: Option<char>,
    /// The sign of a number that is not negative.
    plus: &'static str,
    /// Whether the digits follow `0x`, `0o` or `0b`.
    has_prefix: bool,
    width: usize,
    /// The separator of thousands.
    separator: Option<char>,
    precision: Option<usize>,
    /// The least number of digits of a whole number.
    min_digits: usize,
    conversion: Option<char>,
}

/// Splits the arguments after the pattern into those that are given by position and an object of the named ones.
fn values(args: Arguments<'_>) -> (&[&Value], &Value) {
    let last = args.0.len().saturating_sub(1);
    (args.0.get(1..last).unwrap_or_default(), args.get(last))
}

fn too_few_values() -> EvalError {
    EvalError::Invalid("the pattern has more places than there are values".into())
}

fn named_value<'a>(named: &'a Value, name: &str) -> Result<&'a Value> {
    let missing = || format!("no value is named `{}`; give it as `name=value`", runnel_types::excerpt(name));
    named.get(name).ok_or_else(|| EvalError::Invalid(missing()))
}

/// Takes the first character of `rest` if it is one of `choices`.
fn take(rest: &mut &str, choices: &str) -> Option<char> {
    let first = rest.chars().next().filter(|first| choices.contains(*first))?;
    *rest = &rest[first.len_utf8()..];
    Some(first)
}

/// Takes a width or a precision, which is 0 if there are no digits.
fn take_size(rest: &mut &str) -> Result<usize> {
    let digits;
    (digits, *rest) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit()).unwrap_or(rest.len()));
    match digits.parse::<u8>() {
        Ok(size) => Ok(size.into()),
        Err(_) if digits.is_empty() => Ok(0),
        Err(_) => invalid("a width or precision must be a number up to 255"),
    }
}

fn take_precision(rest: &mut &str) -> Result<Option<usize>> {
    take(rest, ".").map(|_| take_size(rest)).transpose()
}

fn percent_format(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let (pattern, (positional, named)) = (context.text(args.subject())?, values(args));
    let (mut out, mut rest, mut unused) = (String::new(), &*pattern, positional.iter());
    while let Some((literal, after)) = rest.split_once('%') {
        out.push_str(literal);
        rest = after;
        if take(&mut rest, "%").is_some() {
            out.push('%');
            continue;
        }
        let value = match rest.strip_prefix('(').and_then(|inside| inside.split_once(')')) {
            Some((name, after)) => {
                rest = after;
                named_value(named, name)?
            }
            None => unused.next().ok_or_else(too_few_values)?,
        };
        let spec = percent_spec(&mut rest)?;
        // Unlike `{:d}`, `%d` drops a fraction.
        let whole = value.as_f64().filter(|_| value.is_f64() && spec.conversion == Some('d'));
        spec.write(context, &mut out, whole.map(|float| float.trunc().into()).as_ref().unwrap_or(value))?;
    }
    if unused.next().is_some() && !args.subject().is_null() {
        return invalid("there are more values than places such as `%s`; for `{}`, write `pattern.format(value)`");
    }
    Ok((out + rest).into())
}

/// Takes what follows a `%`.
fn percent_spec(rest: &mut &str) -> Result<Spec> {
    let flags: String = std::iter::from_fn(|| take(rest, "-+ #0")).collect();
    let (width, precision) = (take_size(rest)?, take_precision(rest)?);
    let Some(conversion) = take(rest, "sdiuoxXeEfFgG") else {
        return invalid("the pattern may hold only %s, %d, %o, %x, %e, %f, %g and %%");
    };
    let has_zeros = flags.contains('0') && !flags.contains('-') && conversion != 's';
    let unpadded_align = if flags.contains('-') { '<' } else { '>' };
    Ok(Spec {
        fill: has_zeros.then_some('0'),
        align: Some(if has_zeros { '=' } else { unpadded_align }),
        plus: ["+", " "].into_iter().find(|sign| flags.contains(sign)).unwrap_or_default(),
        has_prefix: flags.contains('#'),
        width,
        separator: None,
        precision,
        min_digits: precision.unwrap_or(0),
        conversion: Some(if "iu".contains(conversion) { 'd' } else { conversion }),
    })
}

/// Fills in `{}` as Python does. Every filter can be written as a method, so a pattern that works only with `%` is
/// given to the filter.
fn format_method(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let pattern = context.text(args.subject())?;
    if !pattern.contains('%') {
        return brace_format(context, &pattern, args).map(|(text, _)| text.into());
    }
    match brace_format(context, &pattern, args) {
        Ok((text, true)) => Ok(text.into()),
        Ok((_, false)) => percent_format(context, args),
        Err(EvalError::Exhausted) => Err(EvalError::Exhausted),
        Err(error) => percent_format(context, args)
            .map_err(|second| if matches!(second, EvalError::Exhausted) { second } else { error }),
    }
}

/// Returns the text, and whether the pattern has any place for a value.
fn brace_format(context: &mut Context<'_>, pattern: &str, args: Arguments<'_>) -> Result<(String, bool)> {
    let (positional, named) = values(args);
    let (mut out, mut rest, mut unused, mut has_places) = (String::new(), pattern, positional.iter(), false);
    while let Some(at) = rest.find(['{', '}']) {
        out.push_str(&rest[..at]);
        let (brace, after) = rest[at..].split_at(1);
        if let Some(after) = after.strip_prefix(brace) {
            out.push_str(brace);
            rest = after;
            continue;
        }
        let Some((place, after)) = after.split_once('}').filter(|_| brace == "{") else {
            return invalid("a brace is not part of a pair; write a brace that is text twice");
        };
        let (name, spec) = place.split_once(':').unwrap_or((place, ""));
        if name.contains(['.', '[', '!']) || place.contains('{') {
            return invalid("a place holds only a position or a name, and a format, as in `{0:.2f}`");
        }
        let value = match name.parse::<usize>() {
            Ok(position) => positional.get(position).ok_or_else(too_few_values)?,
            Err(_) if name.is_empty() => unused.next().ok_or_else(too_few_values)?,
            Err(_) => named_value(named, name)?,
        };
        brace_spec(spec, value)?.write(context, &mut out, value)?;
        (rest, has_places) = (after, true);
    }
    Ok((out + rest, has_places))
}

/// Parses what follows the colon in `{:>10,.2f}`.
fn brace_spec(mut rest: &str, value: &Value) -> Result<Spec> {
    const ALIGNMENTS: &str = "<>^=";
    let (rest, mut spec) = (&mut rest, Spec::default());
    if let Some(fill) = rest.chars().next().filter(|_| rest.chars().nth(1).is_some_and(|c| ALIGNMENTS.contains(c))) {
        (spec.fill, *rest) = (Some(fill), &rest[fill.len_utf8()..]);
    }
    spec.align = take(rest, ALIGNMENTS);
    spec.plus = match take(rest, "+- ") {
        Some('+') => "+",
        Some(' ') => " ",
        _ => "",
    };
    spec.has_prefix = take(rest, "#").is_some();
    if take(rest, "0").is_some() {
        (spec.fill, spec.align) = (spec.fill.or(Some('0')), spec.align.or(value.is_number().then_some('=')));
    }
    (spec.width, spec.separator) = (take_size(rest)?, take(rest, ",_"));
    (spec.precision, spec.conversion) = (take_precision(rest)?, take(rest, "sdboxXeEfFgG%"));
    if !rest.is_empty() {
        return invalid("a format must be like `{:>10,.2f}`, and may end in s, d, b, o, x, e, f, g or %");
    }
    if spec.precision.is_some() && value.is_number() && spec.conversion.is_none_or(|kind| "sdboxX".contains(kind)) {
        return invalid("the precision of a number needs e, f, g or %, as in `{:.2f}`");
    }
    Ok(spec)
}

impl Spec {
    fn write(&self, context: &mut Context<'_>, out: &mut String, value: &Value) -> Result<()> {
        context.meter.charge_values(1)?;
        let is_text = match self.conversion {
            Some(conversion) => conversion == 's',
            None => !value.is_number() && self.separator.is_none() && self.plus.is_empty(),
        };
        let (sign, body) = match is_text {
            true => (String::new(), context.text(value)?.chars().take(self.precision.unwrap_or(usize::MAX)).collect()),
            false => self.number(value)?,
        };
        let padding = self.width.saturating_sub(sign.len() + body.chars().count());
        let (before, inside) = match self.align.unwrap_or(if is_text { '<' } else { '>' }) {
            '<' => (0, 0),
            '^' => (padding / 2, 0),
            '=' => (0, padding),
            _ => (padding, 0),
        };
        let fill = |count| self.fill.unwrap_or(' ').to_string().repeat(count);
        let pieces = [fill(before), sign, fill(inside), body, fill(padding - before - inside)];
        pieces.iter().try_for_each(|piece| context.meter.push(out, piece))
    }

    /// Returns the sign of a number with its prefix, and its digits.
    fn number(&self, value: &Value) -> Result<(String, String)> {
        let Some(float) = value.as_f64() else { return expected("a number", value) };
        let (size, precision) = (float.abs(), self.precision.unwrap_or(DEFAULT_PRECISION));
        let kind = self.conversion.map(|conversion| conversion.to_ascii_lowercase());
        let (least, is_other_base) = (self.min_digits, matches!(kind, Some('b' | 'o' | 'x')));
        if (self.has_prefix && matches!(kind, Some('e' | 'f' | 'g' | '%')))
            || (self.separator.is_some() && is_other_base)
        {
            return invalid("`#` goes only with b, o and x, and a separator of thousands only with decimal numbers");
        }
        let digits = match (kind, as_integer(value).map(i128::unsigned_abs)) {
            (Some('f'), _) => format!("{size:.precision$}"),
            (Some('%'), _) => format!("{:.precision$}%", size * 100.0),
            (Some('e'), _) => with_exponent(scientific(size, precision)),
            (Some('g'), _) => general(size, precision.max(1)),
            (Some('b'), Some(whole)) => format!("{whole:0least$b}"),
            (Some('o'), Some(whole)) => format!("{whole:0least$o}"),
            (Some('x'), Some(whole)) => format!("{whole:0least$x}"),
            (_, Some(whole)) => format!("{whole:0least$}"),
            (Some('d'), None) if size.fract() == 0.0 => format!("{size:.0}"),
            (None, None) => size.to_string(),
            (Some(_), None) => return invalid("this format needs a whole number; use `| int`, or the format f"),
        };
        let mut sign = if float < 0.0 { "-" } else { self.plus }.to_owned();
        sign.extend(kind.filter(|_| self.has_prefix && is_other_base).into_iter().flat_map(|base| ['0', base]));
        let digits = self.grouped(digits, sign.len());
        Ok(match self.conversion.is_some_and(char::is_uppercase) {
            true => (sign.to_uppercase(), digits.to_uppercase()),
            false => (sign, digits),
        })
    }

    /// Separates the thousands, also those of the zeros that pad the number.
    fn grouped(&self, digits: String, sign_length: usize) -> String {
        let Some(separator) = self.separator else { return digits };
        let (whole, rest) = digits.split_at(digits.find(|c: char| !c.is_ascii_digit()).unwrap_or(digits.len()));
        let has_zeros = (self.fill, self.align) == (Some('0'), Some('='));
        let width = if has_zeros { self.width.saturating_sub(sign_length + rest.len()) } else { 0 };
        let mut reversed = Vec::new();
        for (place, digit) in whole.chars().rev().chain(std::iter::repeat('0')).enumerate() {
            if place >= whole.len() && reversed.len() >= width {
                break;
            }
            reversed.extend((place > 0 && place % 3 == 0).then_some(separator));
            reversed.push(digit);
        }
        reversed.into_iter().rev().chain(rest.chars()).collect()
    }
}

/// Returns the digits of a number in scientific notation, and its exponent.
fn scientific(size: f64, precision: usize) -> (String, i64) {
    let text = format!("{size:.precision$e}");
    let (digits, exponent) = text.split_once('e').unwrap_or((&text, ""));
    (digits.to_owned(), exponent.parse().unwrap_or(0))
}

fn with_exponent((digits, exponent): (String, i64)) -> String {
    format!("{digits}e{exponent:+03}")
}

/// Rounds to `significant` digits, and uses an exponent only for a very large or small number.
fn general(size: f64, significant: usize) -> String {
    let trimmed = |digits: String| match digits.contains('.') {
        true => digits.trim_end_matches('0').trim_end_matches('.').to_owned(),
        false => digits,
    };
    let (digits, exponent) = scientific(size, significant - 1);
    match usize::try_from(significant as i64 - 1 - exponent) {
        Ok(decimals) if exponent >= -4 => trimmed(format!("{size:.decimals$}")),
        _ => with_exponent((trimmed(digits), exponent)),
    }
}

fn file_size(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let bytes = context.text(args.subject())?.trim().parse().ok().filter(|bytes: &f64| bytes.is_finite());
    let Some(bytes) = bytes else { return expected("a number", args.subject()) };
    let (base, units) = match is_truthy(args.get(1)) {
        true => (1024.0_f64, ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB", "ZiB", "YiB"]),
        false => (1000.0, ["kB", "MB", "GB", "TB", "PB", "EB", "ZB", "YB"]),
    };
    if bytes < base {
        return context.meter.text(&format!("{} Byte{}", bytes as i64, if bytes == 1.0 { "" } else { "s" }));
    }
    let power = (1..8).find(|power| bytes < base.powi(power + 1)).unwrap_or(8);
    context.meter.text(&format!("{:.1} {}", base * bytes / base.powi(power + 1), units[power as usize - 1]))
}
