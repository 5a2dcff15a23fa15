//! Truthiness, arithmetic, comparison and member access on JSON values.

use std::cmp::Ordering;

use serde_json::{Number, Value};

use crate::meter::{EvalError, Meter, Result, invalid};
use crate::render::to_text;
use crate::tree::{Comparison, Operator};

pub(super) static NULL: Value = Value::Null;

/// A float represents every whole number up to this one exactly.
const MAX_EXACT_FLOAT: f64 = (1u64 << 53) as f64;

/// Returns whether a value counts as true. Null, false, zero and empty text, lists and objects do not.
pub fn is_truthy(value: &Value) -> bool {
    match value {
        Value::Null => false,
        Value::Bool(value) => *value,
        Value::Number(number) => number.as_f64() != Some(0.0),
        Value::String(text) => !text.is_empty(),
        Value::Array(items) => !items.is_empty(),
        Value::Object(entries) => !entries.is_empty(),
    }
}

pub(super) fn describe(value: &Value) -> &'static str {
    match value {
        Value::Null => "null",
        Value::Bool(_) => "a boolean",
        Value::Number(_) => "a number",
        Value::String(_) => "text",
        Value::Array(_) => "a list",
        Value::Object(_) => "an object",
    }
}

pub(super) fn from_integer(integer: Option<i128>) -> Result<Value> {
    let number = integer.and_then(Number::from_i128);
    number.map(Value::Number).ok_or_else(|| EvalError::Invalid("the result does not fit in 64 bits".to_owned()))
}

/// Converts a float to a value. A whole number becomes an integer, so `4 * 2.5` is `10` both in JSON and in text.
pub(super) fn from_float(float: f64) -> Result<Value> {
    match Number::from_f64(float) {
        Some(_) if float.fract() == 0.0 && float.abs() <= MAX_EXACT_FLOAT => Ok((float as i64).into()),
        Some(number) => Ok(number.into()),
        None => invalid("the result is not a finite number"),
    }
}

/// Returns the value as an integer if it is a whole number, even one that is stored as a float.
pub(super) fn as_integer(value: &Value) -> Option<i128> {
    let number = value.as_number()?;
    let whole = |float: &f64| float.fract() == 0.0 && float.abs() <= MAX_EXACT_FLOAT;
    number.as_i128().or_else(|| number.as_f64().filter(whole).map(|float| float as i128))
}

/// Returns a field of an object or an item of a list, or null if there is none. A negative index counts from the end.
pub(super) fn member<'a>(of: &'a Value, key: &Value) -> &'a Value {
    let found = match (of, key) {
        (Value::Object(entries), Value::String(key)) => entries.get(key),
        (Value::Object(entries), Value::Number(key)) => entries.get(&key.to_string()),
        (Value::Array(items), _) => position(key, items.len()).and_then(|at| items.get(at)),
        _ => None,
    };
    found.unwrap_or(&NULL)
}

pub(super) fn position(index: &Value, length: usize) -> Option<usize> {
    let index = as_integer(index)?;
    usize::try_from(if index < 0 { index + length as i128 } else { index }).ok()
}

/// Follows a path such as `address.city`. A null path leads to the value itself.
pub(super) fn attribute<'a>(meter: &mut Meter, of: &'a Value, path: &Value) -> Result<&'a Value> {
    meter.charge_visits(1)?;
    let Value::String(path) = path else { return Ok(if path.is_null() { of } else { member(of, path) }) };
    meter.charge_bytes(path.len())?;
    let step = |value: &'a Value, name: &str| match value {
        Value::Array(items) => items.get(name.parse::<usize>().ok()?),
        _ => value.get(name),
    };
    Ok(path.split('.').try_fold(of, step).unwrap_or(&NULL))
}

pub(super) fn binary(meter: &mut Meter, operator: Operator, left: &Value, right: &Value) -> Result<Value> {
    match (operator, left, right) {
        (Operator::Concat, ..) | (Operator::Add, Value::String(_), Value::String(_)) => {
            let (left, right) = (to_text(meter, left)?, to_text(meter, right)?);
            concat(meter, &left, &right)
        }
        (_, Value::Number(_), Value::Number(_)) => arithmetic(operator, left, right),
        (Operator::Add, Value::Array(left), Value::Array(right)) => meter.list(left.iter().chain(right)),
        (Operator::Multiply, Value::String(_) | Value::Array(_), Value::Number(_)) => repeat(meter, left, right),
        (Operator::Multiply, Value::Number(_), Value::String(_) | Value::Array(_)) => repeat(meter, right, left),
        _ => mismatch(verb(operator), left, right),
    }
}

pub(super) fn concat(meter: &mut Meter, left: &str, right: &str) -> Result<Value> {
    meter.charge_bytes(left.len() + right.len())?;
    Ok([left, right].concat().into())
}

fn verb(operator: Operator) -> &'static str {
    match operator {
        Operator::Add | Operator::Concat => "add",
        Operator::Subtract => "subtract",
        Operator::Multiply => "multiply",
        Operator::Divide | Operator::FloorDivide | Operator::Remainder => "divide",
        Operator::Power => "take the power of",
    }
}

fn mismatch<T>(verb: &str, left: &Value, right: &Value) -> Result<T> {
    let remedy = match (left, right) {
        (Value::Null, _) | (_, Value::Null) => "; a missing field is null, and `| default(0)` stands in for it",
        (Value::String(_), _) | (_, Value::String(_)) => "; `| int` and `| float` read a number from text",
        _ => "",
    };
    invalid(format!("cannot {verb} {} and {}{remedy}", describe(left), describe(right)))
}

fn repeat(meter: &mut Meter, what: &Value, count: &Value) -> Result<Value> {
    let Some(count) = as_integer(count) else { return mismatch("multiply", what, count) };
    let count = usize::try_from(count.max(0)).unwrap_or(usize::MAX);
    if let Value::Array(items) = what {
        let length = items.len().saturating_mul(count);
        meter.charge_visits(length)?;
        return meter.list(items.iter().cycle().take(length));
    }
    let text = what.as_str().unwrap_or_default();
    meter.charge_bytes(text.len().saturating_mul(count))?;
    Ok(text.repeat(if text.is_empty() { 0 } else { count }).into())
}

fn arithmetic(operator: Operator, left: &Value, right: &Value) -> Result<Value> {
    let (x, y) = (left.as_f64().unwrap_or_default(), right.as_f64().unwrap_or_default());
    if y == 0.0 && matches!(operator, Operator::Divide | Operator::FloorDivide | Operator::Remainder) {
        return invalid("cannot divide by zero");
    }
    if let (Some(x), Some(y)) = (as_integer(left), as_integer(right)) {
        // As in Jinja, a remainder has the sign of the divisor.
        let remainder = || (x % y + y) % y;
        match operator {
            Operator::Add | Operator::Concat => return from_integer(Some(x + y)),
            Operator::Subtract => return from_integer(Some(x - y)),
            Operator::Multiply => return from_integer(x.checked_mul(y)),
            Operator::Divide if x % y == 0 => return from_integer(Some(x / y)),
            Operator::FloorDivide => return from_integer(Some((x - remainder()) / y)),
            Operator::Remainder => return from_integer(Some(remainder())),
            Operator::Power if y >= 0 => return from_integer(u32::try_from(y).ok().and_then(|y| x.checked_pow(y))),
            Operator::Divide | Operator::Power => {}
        }
    }
    from_float(match operator {
        Operator::Add | Operator::Concat => x + y,
        Operator::Subtract => x - y,
        Operator::Multiply => x * y,
        Operator::Divide => x / y,
        Operator::FloorDivide => (x / y).floor(),
        Operator::Remainder => x - y * (x / y).floor(),
        Operator::Power => x.powf(y),
    })
}

pub(super) fn compare(meter: &mut Meter, comparison: Comparison, left: &Value, right: &Value) -> Result<bool> {
    let accepts = match comparison {
        Comparison::Equal => return equal(meter, left, right),
        Comparison::NotEqual => return Ok(!equal(meter, left, right)?),
        Comparison::In => return contains(meter, right, left),
        Comparison::NotIn => return Ok(!contains(meter, right, left)?),
        // A missing field is neither more nor less than anything.
        _ if left.is_null() || right.is_null() => return Ok(false),
        Comparison::Less => Ordering::is_lt,
        Comparison::LessOrEqual => Ordering::is_le,
        Comparison::Greater => Ordering::is_gt,
        Comparison::GreaterOrEqual => Ordering::is_ge,
    };
    order(meter, left, right).map(accepts)
}

pub(super) fn equal(meter: &mut Meter, left: &Value, right: &Value) -> Result<bool> {
    meter.charge_visits(1)?;
    match (left, right) {
        (Value::Number(x), Value::Number(y)) => Ok(order_numbers(x, y).is_eq()),
        (Value::String(x), Value::String(y)) => meter.charge_bytes(x.len().min(y.len())).map(|()| x == y),
        (Value::Array(x), Value::Array(y)) if x.len() == y.len() => {
            for (x, y) in x.iter().zip(y) {
                if !equal(meter, x, y)? {
                    return Ok(false);
                }
            }
            Ok(true)
        }
        (Value::Object(x), Value::Object(y)) if x.len() == y.len() => {
            for (key, x) in x {
                meter.charge_bytes(key.len())?;
                if !y.get(key).map_or(Ok(false), |y| equal(meter, x, y))? {
                    return Ok(false);
                }
            }
            Ok(true)
        }
        _ => Ok(left == right),
    }
}

/// Orders two numbers, two strings or two booleans. Any other pair is an error.
pub(super) fn order(meter: &mut Meter, left: &Value, right: &Value) -> Result<Ordering> {
    meter.charge_visits(1)?;
    match (left, right) {
        (Value::Number(x), Value::Number(y)) => Ok(order_numbers(x, y)),
        (Value::String(x), Value::String(y)) => meter.charge_bytes(x.len().min(y.len())).map(|()| x.cmp(y)),
        (Value::Bool(x), Value::Bool(y)) => Ok(x.cmp(y)),
        _ => mismatch("compare", left, right),
    }
}

/// Orders two numbers. The result is exact even between a 64-bit integer and the float nearest to it.
pub(super) fn order_numbers(left: &Number, right: &Number) -> Ordering {
    let float = |number: &Number| number.as_f64().unwrap_or_default();
    let whole = |number: &Number| number.as_i128().unwrap_or(float(number) as i128);
    float(left).partial_cmp(&float(right)).unwrap_or(Ordering::Equal).then_with(|| whole(left).cmp(&whole(right)))
}

fn contains(meter: &mut Meter, container: &Value, wanted: &Value) -> Result<bool> {
    match container {
        Value::Null => Ok(false),
        Value::Array(items) => {
            for item in items {
                if equal(meter, item, wanted)? {
                    return Ok(true);
                }
            }
            Ok(false)
        }
        Value::String(_) | Value::Object(_) if wanted.is_null() => Ok(false),
        Value::Object(entries) => Ok(entries.contains_key(&*to_text(meter, wanted)?)),
        Value::String(text) => {
            meter.charge_bytes(text.len())?;
            Ok(text.contains(&*to_text(meter, wanted)?))
        }
        _ => invalid(format!("cannot look for something in {}", describe(container))),
    }
}
