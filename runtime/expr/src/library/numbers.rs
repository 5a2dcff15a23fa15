//! Filters that make and change numbers and booleans.

use serde_json::Value;

use super::{Arguments, Context, Function, expected, function};
use crate::meter::{Result, invalid};
use crate::operators::{as_integer, from_float, from_integer, is_truthy};

/// A float has no more decimal digits than this.
const MAX_PRECISION: i128 = 15;

pub(super) const FILTERS: &[Function] = &[
    function(&["int"], &["default?"], |context, given| to_number(context, given, f64::trunc)),
    function(&["float"], &["default?"], |context, given| to_number(context, given, |float| float)),
    function(&["bool"], &[], |_, given| Ok(is_truthy(given.subject()).into())),
    function(&["abs"], &[], abs),
    function(&["round"], &["precision?", "method?"], round),
];

/// As in Jinja, what is not a number gives the default, which is 0.
fn to_number(context: &mut Context<'_>, given: Arguments<'_>, shape: fn(f64) -> f64) -> Result<Value> {
    let (integer, float) = match given.subject() {
        Value::Bool(value) => (Some(i128::from(*value)), None),
        Value::Number(number) => (number.as_i128(), number.as_f64()),
        Value::String(text) => {
            context.meter.bytes(text.len())?;
            (text.trim().parse().ok(), text.trim().parse().ok().filter(|float: &f64| float.is_finite()))
        }
        _ => (None, None),
    };
    match (integer, float) {
        (Some(_), _) => from_integer(integer),
        (None, Some(float)) => from_float(shape(float)),
        (None, None) if given.get(1).is_null() => Ok(0.into()),
        (None, None) => context.meter.copy(given.get(1)),
    }
}

fn abs(_: &mut Context<'_>, given: Arguments<'_>) -> Result<Value> {
    match (as_integer(given.subject()), given.subject().as_f64()) {
        (Some(integer), _) => from_integer(Some(integer.abs())),
        (None, Some(float)) => from_float(float.abs()),
        (None, None) => expected("a number", given.subject()),
    }
}

fn round(_: &mut Context<'_>, given: Arguments<'_>) -> Result<Value> {
    let precision = given.integer(1)?.unwrap_or(0).clamp(-MAX_PRECISION, MAX_PRECISION) as i32;
    let Some(float) = given.subject().as_f64() else { return expected("a number", given.subject()) };
    let method = match given.get(2).as_str() {
        None | Some("common") => f64::round,
        Some("floor") => f64::floor,
        Some("ceil") => f64::ceil,
        Some(_) => return invalid("the method must be 'common', 'floor' or 'ceil'"),
    };
    if precision >= 0 && float.fract() == 0.0 {
        return as_integer(given.subject()).map_or_else(|| from_float(float), |integer| from_integer(Some(integer)));
    }
    // The point is moved in decimal: in binary, 1.005 * 100 falls just short of 100.5.
    let shift = |float: f64, places: i32| format!("{float}e{places}").parse().unwrap_or(f64::NAN);
    from_float(shift(method(shift(float, precision)), -precision))
}
