//! Filters on lists and objects. Null counts as an empty list or object.

use std::cmp::Ordering;
use std::collections::HashSet;

use serde_json::{Map, Value};

use super::{Arguments, Context, Function, Reads, expected, function, items_of};
use crate::meter::{Result, invalid};
use crate::operators::{self, NULL, attribute, is_truthy};
use crate::tree::Operator;

pub(super) const FILTERS: &[Function] = &[
    function(&["default"], &["value"], |context, args| context.meter.copy(or(args.subject(), args.get(1)))),
    function(&["length", "count"], &[], length).reading(Reads::Length),
    function(&["first"], &[], |context, args| first_or_last(context, args, false)).reading(Reads::Item(0)),
    function(&["last"], &[], |context, args| first_or_last(context, args, true)).reading(Reads::Item(-1)),
    function(&["list"], &[], list),
    function(&["reverse"], &[], |context, args| {
        subsequence(context, Arguments(&[args.subject(), &NULL, &NULL, &(-1).into()]))
    }),
    function(&["join"], &["separator?", "attribute?"], join),
    function(&["sum"], &["attribute?"], sum),
    function(&["min"], &["attribute?"], |context, args| min_or_max(context, args, Ordering::Less)),
    function(&["max"], &["attribute?"], |context, args| min_or_max(context, args, Ordering::Greater)),
    function(&["sort"], &["reverse?", "case_sensitive?", "attribute?"], sort),
    function(&["unique"], &["attribute?"], unique),
    function(&["groupby"], &["attribute"], group_by),
    function(&["batch"], &["size", "fill?"], batch),
    function(&["flatten"], &[], flatten),
    function(&["keys"], &[], |context, args| {
        entries(args.subject())?.map(|(key, _)| context.meter.text(key)).collect()
    })
    .reading(Reads::Keys),
    function(&["values"], &[], |context, args| context.meter.list(entries(args.subject())?.map(|(_, value)| value))),
    function(&["items"], &[], items),
    function(&["get", "attr"], &["key", "default?"], get).reading(Reads::Member),
    function(&["merge"], &["other"], merge),
];

/// The function behind `list[start:stop:step]`. Expressions cannot call it by name.
pub(crate) static SUBSEQUENCE: Function = function(&["[:]"], &[], subsequence).reading(Reads::Slice);

fn or<'a>(value: &'a Value, fallback: &'a Value) -> &'a Value {
    if value.is_null() { fallback } else { value }
}

fn entries(value: &Value) -> Result<impl Iterator<Item = (&String, &Value)>> {
    match value {
        Value::Object(_) | Value::Null => Ok(value.as_object().into_iter().flatten()),
        other => expected("an object", other),
    }
}

fn length(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    match args.subject() {
        Value::String(_) => Ok(context.text(args.subject())?.chars().count().into()),
        Value::Object(entries) => Ok(entries.len().into()),
        Value::Bool(_) | Value::Number(_) => expected("text, a list or an object", args.subject()),
        list => Ok(items_of(list)?.len().into()),
    }
}

fn first_or_last(context: &mut Context<'_>, args: Arguments<'_>, is_last: bool) -> Result<Value> {
    if let Value::String(text) = args.subject() {
        return Ok(if is_last { text.chars().next_back() } else { text.chars().next() }.map(String::from).into());
    }
    let items = items_of(args.subject())?;
    context.meter.copy(if is_last { items.last() } else { items.first() }.unwrap_or(&NULL))
}

fn list(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    match args.subject() {
        Value::String(text) => text.chars().map(|c| context.meter.text(c.encode_utf8(&mut [0; 4]))).collect(),
        Value::Object(entries) => entries.keys().map(|key| context.meter.text(key)).collect(),
        other => context.meter.list(items_of(other)?),
    }
}

/// The bounds and the step of `[start:stop:step]`.
struct Slice {
    start: Option<i128>,
    stop: Option<i128>,
    step: i128,
}

impl Slice {
    fn of(args: Arguments<'_>) -> Result<Self> {
        match args.integer(3)?.unwrap_or(1) {
            0 => invalid("the step cannot be zero"),
            step => Ok(Self { start: args.integer(1)?, stop: args.integer(2)?, step }),
        }
    }

    /// Selects from `all`, which has `length` items.
    fn select<'a, T>(
        &self,
        all: impl DoubleEndedIterator<Item = T> + 'a,
        length: usize,
    ) -> Box<dyn Iterator<Item = T> + 'a> {
        let stride = usize::try_from(self.step.unsigned_abs()).unwrap_or(usize::MAX);
        // Positions are counted from the end at which iteration starts.
        let along = |bound: i128| {
            let at = if bound < 0 { bound + length as i128 } else { bound };
            (if self.step < 0 { length as i128 - 1 - at } else { at }).clamp(0, length as i128) as usize
        };
        let skip = self.start.map_or(0, along);
        let take = self.stop.map_or(length, along).saturating_sub(skip);
        if self.step < 0 {
            Box::new(all.rev().skip(skip).take(take).step_by(stride))
        } else {
            Box::new(all.skip(skip).take(take).step_by(stride))
        }
    }
}

/// Returns the positions that [`SUBSEQUENCE`] selects from a list of `length` items.
pub(crate) fn slice_positions(arguments: &[&Value], length: usize) -> Result<Box<dyn Iterator<Item = usize>>> {
    Ok(Slice::of(Arguments(arguments))?.select(0..length, length))
}

fn subsequence(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let slice = Slice::of(args)?;
    match args.subject() {
        Value::Null => Ok(Value::Null),
        Value::String(text) => {
            context.meter.charge_bytes(text.len() * 2)?;
            Ok(slice.select(text.chars(), text.chars().count()).collect::<String>().into())
        }
        other => {
            let items = items_of(other)?;
            context.meter.list(slice.select(items.iter(), items.len()))
        }
    }
}

/// Pairs each item of the subject with its key, as `(key, item)`. The argument at position `path` names the field that
/// is the key.
fn keyed<'a>(context: &mut Context<'_>, args: Arguments<'a>, path: usize) -> Result<Vec<(&'a Value, &'a Value)>> {
    let items = items_of(args.subject())?;
    context.meter.charge_visits(items.len())?;
    items.iter().map(|item| Ok((attribute(&mut context.meter, item, args.get(path))?, item))).collect()
}

fn join(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let (mut out, separator) = (String::new(), context.text(args.get(1))?);
    for (position, (value, _)) in keyed(context, args, 2)?.into_iter().enumerate() {
        context.meter.push(&mut out, if position > 0 { &separator } else { "" })?;
        out.push_str(&context.text(value)?);
    }
    Ok(out.into())
}

fn sum(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let mut present = keyed(context, args, 1)?.into_iter().filter(|(value, _)| !value.is_null());
    present.try_fold(0.into(), |total, (value, _)| operators::binary(&mut context.meter, Operator::Add, &total, value))
}

fn min_or_max(context: &mut Context<'_>, args: Arguments<'_>, wanted: Ordering) -> Result<Value> {
    let mut best = (&NULL, &NULL);
    for candidate in keyed(context, args, 1)?.into_iter().filter(|(key, _)| !key.is_null()) {
        if best.0.is_null() || operators::order(&mut context.meter, candidate.0, best.0)? == wanted {
            best = candidate;
        }
    }
    context.meter.copy(best.1)
}

/// Sorts stably, with nulls first. The keys are checked and charged for beforehand, so the sort itself cannot fail.
fn sort(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let items = keyed(context, args, 3)?;
    let rounds = items.len().max(2).ilog2() as usize;
    let sample = items.iter().map(|(key, _)| *key).find(|key| !key.is_null());
    let mut rows = Vec::new();
    for (key, item) in items {
        if let Some(sample) = sample.filter(|_| !key.is_null()) {
            operators::order(&mut context.meter, key, sample)?;
        }
        let text = key.as_str().unwrap_or_default();
        context.meter.charge_values(1)?;
        context.meter.charge_bytes((text.len() + 4) * rounds)?;
        rows.push((if is_truthy(args.get(2)) { text.to_owned() } else { text.to_lowercase() }, key, item));
    }
    rows.sort_by(|(left_text, left, _), (right_text, right, _)| {
        let order = match (left, right) {
            (Value::Number(left), Value::Number(right)) => operators::order_numbers(left, right),
            _ => (!left.is_null(), left.as_bool(), left_text).cmp(&(!right.is_null(), right.as_bool(), right_text)),
        };
        if is_truthy(args.get(1)) { order.reverse() } else { order }
    });
    context.meter.list(rows.into_iter().map(|(_, _, item)| item))
}

fn unique(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let (mut seen, mut kept) = (HashSet::new(), Vec::new());
    for (key, item) in keyed(context, args, 1)? {
        context.meter.charge_values(1)?;
        if seen.insert((key.is_string(), context.text(key)?)) {
            kept.push(context.meter.copy(item)?);
        }
    }
    Ok(kept.into())
}

fn group_by(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let mut groups = indexmap::IndexMap::<_, Vec<Value>>::new();
    for (key, item) in keyed(context, args, 1)? {
        context.meter.charge_values(1)?;
        groups.entry(context.text(key)?).or_default().push(context.meter.copy(item)?);
    }
    Ok(groups.into_iter().collect())
}

fn batch(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let Some(size @ 1..) = args.count(1)? else { return invalid("the size must be at least 1") };
    let fill = Some(args.get(2)).filter(|fill| !fill.is_null());
    let batches = items_of(args.subject())?.chunks(size);
    batches.map(|batch| context.meter.list(batch.iter().chain(fill.into_iter().cycle()).take(size))).collect()
}

fn flatten(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let items = items_of(args.subject())?;
    context.meter.charge_visits(items.len())?;
    context.meter.list(items.iter().flat_map(|item| item.as_array().map_or(std::slice::from_ref(item), Vec::as_slice)))
}

fn items(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    entries(args.subject())?.map(|(key, value)| context.meter.list([&key.as_str().into(), value])).collect()
}

fn get(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    context.text(args.get(1))?;
    context.meter.copy(or(operators::member(args.subject(), args.get(1)), args.get(2)))
}

fn merge(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let mut merged = Map::new();
    for (key, value) in entries(args.subject())?.chain(entries(args.get(1))?) {
        context.meter.charge_bytes(key.len())?;
        merged.insert(key.clone(), context.meter.copy(value)?);
    }
    Ok(merged.into())
}
