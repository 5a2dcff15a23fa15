//! Filters that make and change numbers and booleans.

use serde_json::Value;

use super::collections::or;
use super::{Arguments, Context, Function, expected, function};
use crate::meter::{Result, invalid};
use crate::operators::{as_integer, from_float, from_integer, is_truthy};

/// A float has no more decimal digits than this.
const MAX_PRECISION: i128 = 15;

pub(super) const FILTERS: &[Function] = &[
    function(&["int"], &["default?", "base?"], to_integer),
    function(&["float"], &["default?"], |context, args| to_number(context, args, |float| float)),
    function(&["bool"], &[], |_, args| Ok(is_truthy(args.subject()).into())),
    function(&["abs"], &[], abs),
    function(&["round"], &["precision?", "method?"], round),
];

/// Removes the underscores from a number such as `1_000`. They count only if each stands between two digits.
fn without_underscores(text: &str) -> String {
    let is_digit = |c: char| c.is_ascii_alphanumeric();
    let mut pairs = text.split('_').zip(text.split('_').skip(1));
    let are_separators = pairs.all(|(before, after)| before.ends_with(is_digit) && after.starts_with(is_digit));
    if are_separators { text.replace('_', "") } else { text.to_owned() }
}

/// Converts the subject to an integer. The base applies only to text, and the base 0 is taken from a prefix like `0x`.
fn to_integer(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let base = args.count(2)?.unwrap_or(10);
    if base == 1 || base > 36 {
        return invalid("the base must be from 2 to 36, or 0");
    }
    if base != 10 && args.subject().is_string() {
        let text = without_underscores(&context.text(args.subject())?.trim().to_ascii_lowercase());
        let (sign, digits) = text.split_at(usize::from(text.starts_with(['+', '-'])));
        let prefixes = [("0b", 2), ("0o", 8), ("0x", 16)].into_iter().filter(|(_, own)| base == 0 || base == *own);
        let mut prefixed = prefixes.filter_map(|(prefix, own)| Some((digits.strip_prefix(prefix)?, own)));
        let (digits, base) = prefixed.next().unwrap_or((digits, if base == 0 { 10 } else { base }));
        if !digits.is_empty() && digits.chars().all(|c| c.is_digit(base as u32)) {
            return from_integer(i128::from_str_radix(&[sign, digits].concat(), base as u32).ok());
        }
    }
    to_number(context, args, f64::trunc)
}

/// Converts the subject to a number. As in Jinja, anything else gives the `default` argument, or 0 without one.
fn to_number(context: &mut Context<'_>, args: Arguments<'_>, shape: fn(f64) -> f64) -> Result<Value> {
    let (integer, float) = match args.subject() {
        Value::Bool(value) => (Some(i128::from(*value)), None),
        Value::Number(number) => (number.as_i128(), number.as_f64()),
        Value::String(text) => {
            context.meter.charge_bytes(text.len())?;
            let text = without_underscores(text.trim());
            (text.parse().ok(), text.parse().ok().filter(|float: &f64| float.is_finite()))
        }
        _ => (None, None),
    };
    match (integer, float) {
        (Some(_), _) => from_integer(integer),
        (None, Some(float)) => from_float(shape(float)),
        (None, None) if args.get(1).is_null() => Ok(0.into()),
        (None, None) => context.meter.copy(args.get(1)),
    }
}

fn abs(_: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    match (as_integer(args.subject()), args.subject().as_f64()) {
        (Some(integer), _) => from_integer(Some(integer.abs())),
        (None, Some(float)) => from_float(float.abs()),
        (None, None) => expected("a number", args.subject()),
    }
}

fn round(_: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let precision = args.integer(1)?.unwrap_or(0).clamp(-MAX_PRECISION, MAX_PRECISION) as i32;
    let Some(float) = args.subject().as_f64() else { return expected("a number", args.subject()) };
    let method = match or(args.get(2), &"common".into()).as_str() {
        Some("common") => f64::round,
        Some("floor") => f64::floor,
        Some("ceil") => f64::ceil,
        _ => return invalid("the method must be 'common', 'floor' or 'ceil'"),
    };
    if precision >= 0 && float.fract() == 0.0 {
        return as_integer(args.subject()).map_or_else(|| from_float(float), |integer| from_integer(Some(integer)));
    }
    // Move the decimal point in text, because in binary arithmetic 1.005 * 100 is just below 100.5.
    let shift = |float: f64, places: i32| format!("{float}e{places}").parse().unwrap_or(f64::NAN);
    from_float(shift(method(shift(float, precision)), -precision))
}
