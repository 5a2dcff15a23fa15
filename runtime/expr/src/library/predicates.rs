//! The tests that follow `is`.

use serde_json::Value;

use super::{Arguments, Context, Function, Reads, expected, function, text};
use crate::meter::{Result, invalid};
use crate::operators::{self, as_integer};
use crate::tree::Comparison;

pub(super) const TESTS: &[Function] = &[
    function(&["defined"], &[], |_, args| Ok((!args.subject().is_null()).into())).reading(Reads::Kind),
    function(&["none", "null", "undefined"], &[], |_, args| Ok(args.subject().is_null().into())).reading(Reads::Kind),
    function(&["boolean"], &[], |_, args| Ok(args.subject().is_boolean().into())).reading(Reads::Kind),
    function(&["true"], &[], |_, args| Ok((args.subject() == true).into())).reading(Reads::Kind),
    function(&["false"], &[], |_, args| Ok((args.subject() == false).into())).reading(Reads::Kind),
    function(&["number"], &[], |_, args| Ok(args.subject().is_number().into())).reading(Reads::Kind),
    function(&["integer"], &[], |_, args| Ok(as_integer(args.subject()).is_some().into())).reading(Reads::Kind),
    function(&["string"], &[], |_, args| Ok(args.subject().is_string().into())).reading(Reads::Kind),
    function(
        &["float"],
        &[],
        |_, args| Ok((args.subject().is_number() && as_integer(args.subject()).is_none()).into()),
    )
    .reading(Reads::Kind),
    function(&["list"], &[], |_, args| Ok(args.subject().is_array().into())).reading(Reads::Kind),
    function(&["sequence", "iterable"], &[], |_, args| {
        Ok(matches!(args.subject(), Value::String(_) | Value::Array(_) | Value::Object(_)).into())
    })
    .reading(Reads::Kind),
    function(&["object", "mapping"], &[], |_, args| Ok(args.subject().is_object().into())).reading(Reads::Kind),
    function(&["odd"], &[], |_, args| has_remainder(args.subject(), 2, 1)),
    function(&["even"], &[], |_, args| has_remainder(args.subject(), 2, 0)),
    function(&["divisibleby"], &["divisor|num"], divisible),
    function(&["lower"], &[], text::is_lower),
    function(&["upper"], &[], text::is_upper),
    function(&["sameas"], &["other"], same_as),
    function(&["startingwith"], &["prefix"], text::starts_with),
    function(&["endingwith"], &["suffix"], text::ends_with),
    function(&["eq", "equalto", "=="], &["other"], |context, args| compare(context, args, Comparison::Equal)),
    function(&["ne", "!="], &["other"], |context, args| compare(context, args, Comparison::NotEqual)),
    function(&["lt", "lessthan", "<"], &["other"], |context, args| compare(context, args, Comparison::Less)),
    function(&["le", "<="], &["other"], |context, args| compare(context, args, Comparison::LessOrEqual)),
    function(&["gt", "greaterthan", ">"], &["other"], |context, args| compare(context, args, Comparison::Greater)),
    function(&["ge", ">="], &["other"], |context, args| compare(context, args, Comparison::GreaterOrEqual)),
    function(&["in"], &["container|seq"], |context, args| compare(context, args, Comparison::In)),
];

fn compare(context: &mut Context<'_>, args: Arguments<'_>, comparison: Comparison) -> Result<Value> {
    operators::compare(&mut context.meter, comparison, args.subject(), args.get(1)).map(Value::Bool)
}

fn divisible(_: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    match args.integer(1)? {
        Some(0) => invalid("cannot divide by zero"),
        Some(divisor) => has_remainder(args.subject(), divisor, 0),
        None => Ok(false.into()),
    }
}

fn has_remainder(value: &Value, divisor: i128, remainder: i128) -> Result<Value> {
    match value {
        Value::Null | Value::Number(_) => {
            Ok(as_integer(value).is_some_and(|n| n.rem_euclid(divisor) == remainder).into())
        }
        other => expected("a number", other),
    }
}

/// JSON values have no identity, so only the three constants can be the same as another value.
fn same_as(_: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    match args.get(1) {
        constant @ (Value::Null | Value::Bool(_)) => Ok((args.subject() == constant).into()),
        _ => invalid("it compares only with true, false and null; use `==`"),
    }
}
