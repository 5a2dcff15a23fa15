//! The tests that follow `is`.

use serde_json::Value;

use super::{Arguments, Context, Function, Reads, function, text};
use crate::meter::Result;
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
    function(&["list", "sequence"], &[], |_, args| Ok(args.subject().is_array().into())).reading(Reads::Kind),
    function(&["object", "mapping"], &[], |_, args| Ok(args.subject().is_object().into())).reading(Reads::Kind),
    function(&["odd"], &[], |_, args| Ok(as_integer(args.subject()).is_some_and(|n| n % 2 != 0).into())),
    function(&["even"], &[], |_, args| Ok(as_integer(args.subject()).is_some_and(|n| n % 2 == 0).into())),
    function(&["divisibleby"], &["divisor"], divisible),
    function(&["startingwith"], &["prefix"], text::starts_with),
    function(&["endingwith"], &["suffix"], text::ends_with),
    function(&["eq", "equalto", "=="], &["other"], |context, args| compare(context, args, Comparison::Equal)),
    function(&["ne", "!="], &["other"], |context, args| compare(context, args, Comparison::NotEqual)),
    function(&["lt", "lessthan", "<"], &["other"], |context, args| compare(context, args, Comparison::Less)),
    function(&["le", "<="], &["other"], |context, args| compare(context, args, Comparison::LessOrEqual)),
    function(&["gt", "greaterthan", ">"], &["other"], |context, args| compare(context, args, Comparison::Greater)),
    function(&["ge", ">="], &["other"], |context, args| compare(context, args, Comparison::GreaterOrEqual)),
    function(&["in"], &["container"], |context, args| compare(context, args, Comparison::In)),
];

fn compare(context: &mut Context<'_>, args: Arguments<'_>, comparison: Comparison) -> Result<Value> {
    operators::compare(&mut context.meter, comparison, args.subject(), args.get(1)).map(Value::Bool)
}

fn divisible(_: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let remainder = as_integer(args.subject()).zip(args.integer(1)?).and_then(|(n, divisor)| n.checked_rem(divisor));
    Ok((remainder == Some(0)).into())
}
