//! Filters that compare the items of a list. As in Jinja, they ignore the case of text unless told otherwise.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::collections::HashSet;

use indexmap::IndexMap;
use serde_json::Value;

use super::collections::{entries, keyed, or};
use super::{Arguments, Context, Function, function, items_of};
use crate::meter::{Result, invalid};
use crate::operators::{self, NULL, is_truthy};

pub(super) const FILTERS: &[Function] = &[
    function(&["min"], &["case_sensitive?", "attribute?"], |context, args| extreme(context, args, Ordering::Less)),
    function(&["max"], &["case_sensitive?", "attribute?"], |context, args| extreme(context, args, Ordering::Greater)),
    function(&["sort"], &["reverse?", "case_sensitive?", "attribute?"], sort),
    function(&["dictsort"], &["case_sensitive?", "by?", "reverse?"], sort_entries),
    function(&["unique"], &["case_sensitive?", "attribute?"], unique),
    function(&["groupby"], &["attribute", "default?", "case_sensitive?"], group_by),
];

/// Returns the arguments `case_sensitive` and `attribute`. A first argument that is not a boolean is the attribute, as
/// in `max('qty')`.
fn case_and_attribute(args: Arguments<'_>) -> (bool, &Value) {
    match (args.get(1), args.get(2)) {
        (attribute, Value::Null) if !attribute.is_boolean() => (false, attribute),
        (is_case_sensitive, attribute) => (is_truthy(is_case_sensitive), attribute),
    }
}

/// Returns the value by which `key` is compared.
fn folded<'a>(context: &mut Context<'_>, key: &'a Value, is_case_sensitive: bool) -> Result<Cow<'a, Value>> {
    match key {
        Value::String(text) if !is_case_sensitive => {
            context.meter.charge_bytes(text.len()).map(|()| Cow::Owned(text.to_lowercase().into()))
        }
        _ => Ok(Cow::Borrowed(key)),
    }
}

fn extreme(context: &mut Context<'_>, args: Arguments<'_>, wanted: Ordering) -> Result<Value> {
    let ((is_case_sensitive, path), mut best) = (case_and_attribute(args), (Cow::Borrowed(&NULL), &NULL));
    for (key, item) in keyed(context, args.subject(), path)?.into_iter().filter(|(key, _)| !key.is_null()) {
        let key = folded(context, key, is_case_sensitive)?;
        if best.0.is_null() || operators::order(&mut context.meter, &key, &best.0)? == wanted {
            best = (key, item);
        }
    }
    context.meter.copy(best.1)
}

fn sort(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let (items, paths) = (items_of(args.subject())?, args.get(3));
    let paths = match paths.as_str() {
        Some(paths) => paths.split(',').map(|path| context.meter.text(path.trim())).collect::<Result<_>>()?,
        None => vec![context.meter.copy(paths)?],
    };
    let mut order: Vec<_> = (0..items.len()).collect();
    // The sort is stable, so sorting by the last field first leaves the items ordered by all of them.
    for path in paths.iter().rev() {
        let keys: Vec<_> = keyed(context, args.subject(), path)?.into_iter().map(|(key, _)| key).collect();
        sort_positions(context, &mut order, &keys, is_truthy(args.get(2)), is_truthy(args.get(1)))?;
    }
    context.meter.list(order.into_iter().map(|position| &items[position]))
}

fn sort_entries(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let side = match args.get(2) {
        by if by.is_null() || by == "key" => 0,
        by if by == "value" => 1,
        _ => return invalid("`by` must be 'key' or 'value'"),
    };
    let pairs = entries(args.subject())?.map(|(key, value)| context.meter.list([&key.as_str().into(), value]));
    let mut pairs = pairs.collect::<Result<Vec<_>>>()?;
    let keys: Vec<_> = pairs.iter().map(|pair| &pair[side]).collect();
    let mut order: Vec<_> = (0..keys.len()).collect();
    sort_positions(context, &mut order, &keys, is_truthy(args.get(1)), is_truthy(args.get(3)))?;
    Ok(order.into_iter().map(|position| pairs[position].take()).collect())
}

/// Sorts positions stably by their keys, with nulls first. The keys are checked and charged for beforehand, so the sort
/// itself cannot fail.
fn sort_positions(
    context: &mut Context<'_>,
    positions: &mut [usize],
    keys: &[&Value],
    is_case_sensitive: bool,
    is_reversed: bool,
) -> Result<()> {
    let (rounds, sample) = (keys.len().max(2).ilog2() as usize, keys.iter().find(|key| !key.is_null()));
    let mut compared = Vec::new();
    for key in keys {
        if let Some(sample) = sample.filter(|_| !key.is_null()) {
            operators::order(&mut context.meter, key, sample)?;
        }
        context.meter.charge_values(1)?;
        context.meter.charge_bytes((key.as_str().map_or(0, str::len) + 4) * rounds)?;
        compared.push(folded(context, key, is_case_sensitive)?);
    }
    positions.sort_by(|left, right| {
        let order = match (&*compared[*left], &*compared[*right]) {
            (Value::Number(left), Value::Number(right)) => operators::order_numbers(left, right),
            (left, right) => (!left.is_null(), left.as_bool(), left.as_str()).cmp(&(
                !right.is_null(),
                right.as_bool(),
                right.as_str(),
            )),
        };
        if is_reversed { order.reverse() } else { order }
    });
    Ok(())
}

/// Returns text that is the same for the keys that count as equal.
fn identity<'a>(context: &mut Context<'_>, key: &'a Value, is_case_sensitive: bool) -> Result<Cow<'a, str>> {
    context.meter.charge_values(1)?;
    let text = context.text(key)?;
    Ok(if key.is_string() && !is_case_sensitive { text.to_lowercase().into() } else { text })
}

fn unique(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let ((is_case_sensitive, path), mut seen, mut kept) = (case_and_attribute(args), HashSet::new(), Vec::new());
    for (key, item) in keyed(context, args.subject(), path)? {
        if seen.insert((key.is_string(), identity(context, key, is_case_sensitive)?)) {
            kept.push(context.meter.copy(item)?);
        }
    }
    Ok(kept.into())
}

/// Gives an object of groups. Each is named by the key of its first item.
fn group_by(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let mut groups = IndexMap::<_, (&Value, Vec<Value>)>::new();
    for (key, item) in keyed(context, args.subject(), args.get(1))? {
        let key = or(key, args.get(2));
        let group = groups.entry(identity(context, key, is_truthy(args.get(3)))?).or_insert((key, Vec::new()));
        group.1.push(context.meter.copy(item)?);
    }
    groups.into_values().map(|(key, items)| Ok((context.text(key)?, items))).collect()
}
