//! The tests that follow `is`.

use serde_json::Value;

use super::{Arguments, Context, Function, function, text};
use crate::meter::Result;
use crate::operators::{self, as_integer};
use crate::tree::Comparison;

pub(super) const TESTS: &[Function] = &[
    function(&["defined"], &[], |_, given| Ok((!given.subject().is_null()).into())),
    function(&["none", "null", "undefined"], &[], |_, given| Ok(given.subject().is_null().into())),
    function(&["boolean"], &[], |_, given| Ok(given.subject().is_boolean().into())),
    function(&["true"], &[], |_, given| Ok((given.subject() == true).into())),
    function(&["false"], &[], |_, given| Ok((given.subject() == false).into())),
    function(&["number"], &[], |_, given| Ok(given.subject().is_number().into())),
    function(&["integer"], &[], |_, given| Ok(as_integer(given.subject()).is_some().into())),
    function(&["string"], &[], |_, given| Ok(given.subject().is_string().into())),
    function(&["list", "sequence"], &[], |_, given| Ok(given.subject().is_array().into())),
    function(&["object", "mapping"], &[], |_, given| Ok(given.subject().is_object().into())),
    function(&["odd"], &[], |_, given| Ok(as_integer(given.subject()).is_some_and(|n| n % 2 != 0).into())),
    function(&["even"], &[], |_, given| Ok(as_integer(given.subject()).is_some_and(|n| n % 2 == 0).into())),
    function(&["divisibleby"], &["divisor"], divisible),
    function(&["startingwith"], &["prefix"], text::starts_with),
    function(&["endingwith"], &["suffix"], text::ends_with),
    function(&["eq", "equalto", "=="], &["other"], |context, given| compare(context, given, Comparison::Equal)),
    function(&["ne", "!="], &["other"], |context, given| compare(context, given, Comparison::NotEqual)),
    function(&["lt", "lessthan", "<"], &["other"], |context, given| compare(context, given, Comparison::Less)),
    function(&["le", "<="], &["other"], |context, given| compare(context, given, Comparison::LessOrEqual)),
    function(&["gt", "greaterthan", ">"], &["other"], |context, given| compare(context, given, Comparison::Greater)),
    function(&["ge", ">="], &["other"], |context, given| compare(context, given, Comparison::GreaterOrEqual)),
    function(&["in"], &["container"], |context, given| compare(context, given, Comparison::In)),
];

fn compare(context: &mut Context<'_>, given: Arguments<'_>, comparison: Comparison) -> Result<Value> {
    operators::compare(&mut context.meter, comparison, given.subject(), given.get(1)).map(Value::Bool)
}

fn divisible(_: &mut Context<'_>, given: Arguments<'_>) -> Result<Value> {
    let remainder = as_integer(given.subject()).zip(given.integer(1)?).and_then(|(n, divisor)| n.checked_rem(divisor));
    Ok((remainder == Some(0)).into())
}
