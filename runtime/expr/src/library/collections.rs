//! Filters on lists and objects. Null counts as an empty list or object.

use serde_json::{Map, Value};

use super::{Arguments, Context, Function, Reads, expected, function, items_of};
use crate::meter::{Result, invalid};
use crate::operators::{self, NULL, attribute};
use crate::tree::Operator;

pub(super) const FILTERS: &[Function] = &[
    function(&["default"], &["value|default_value"], |context, args| {
        context.meter.copy(or(args.subject(), args.get(1)))
    }),
    function(&["length", "count"], &[], length).reading(Reads::Length),
    function(&["first"], &[], |context, args| first_or_last(context, args, false)).reading(Reads::Item(0)),
    function(&["last"], &[], |context, args| first_or_last(context, args, true)).reading(Reads::Item(-1)),
    function(&["list"], &[], list),
    function(&["reverse"], &[], |context, args| {
        subsequence(context, Arguments(&[args.subject(), &NULL, &NULL, &(-1).into()]))
    }),
    function(&["join"], &["separator|d?", "attribute?"], join),
    function(&["sum"], &["attribute?", "start?"], sum),
    function(&["batch"], &["size|linecount", "fill|fill_with?"], batch),
    function(&["slice"], &["slices", "fill_with?"], columns),
    function(&["index"], &["value"], index),
    function(&["flatten"], &[], flatten),
    function(&["keys"], &[], |context, args| {
        entries(args.subject())?.map(|(key, _)| context.meter.text(key)).collect()
    })
    .reading(Reads::Keys),
    function(&["values"], &[], |context, args| context.meter.list(entries(args.subject())?.map(|(_, value)| value))),
    function(&["items"], &[], items),
    function(&["get", "attr"], &["key|name", "default?"], get).reading(Reads::Member),
    function(&["merge"], &["other"], merge),
];

/// The function behind `value.count(item)`. The filter `count` gives the length.
pub(super) static COUNT_METHOD: Function = function(&["count"], &["value"], count);

/// The function behind `list[start:stop:step]`. Expressions cannot call it by name.
pub(crate) static SUBSEQUENCE: Function = function(&["[:]"], &[], subsequence).reading(Reads::Slice);

pub(super) fn or<'a>(value: &'a Value, fallback: &'a Value) -> &'a Value {
    if value.is_null() { fallback } else { value }
}

pub(super) fn entries(value: &Value) -> Result<impl Iterator<Item = (&String, &Value)>> {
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

/// Pairs each item of a list with its key, as `(key, item)`. `path` names the field that is the key.
pub(super) fn keyed<'a>(
    context: &mut Context<'_>,
    list: &'a Value,
    path: &Value,
) -> Result<Vec<(&'a Value, &'a Value)>> {
    let items = items_of(list)?;
    context.meter.charge_visits(items.len())?;
    items.iter().map(|item| Ok((attribute(&mut context.meter, item, path)?, item))).collect()
}

fn join(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    // In Python's form, `', '.join(list)`, the separator comes first.
    if args.subject().is_string() && args.get(1).is_array() {
        return join(context, Arguments(&[args.get(1), args.subject(), args.get(2)]));
    }
    let (mut out, separator) = (String::new(), context.text(args.get(1))?);
    for (position, (value, _)) in keyed(context, args.subject(), args.get(2))?.into_iter().enumerate() {
        context.meter.push(&mut out, if position > 0 { &separator } else { "" })?;
        out.push_str(&context.text(value)?);
    }
    Ok(out.into())
}

fn sum(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let mut present = keyed(context, args.subject(), args.get(1))?.into_iter().filter(|(value, _)| !value.is_null());
    let start = context.meter.copy(or(args.get(2), &0.into()))?;
    present.try_fold(start, |total, (value, _)| operators::binary(&mut context.meter, Operator::Add, &total, value))
}

fn count(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    if args.subject().is_string() {
        return Ok(context.text(args.subject())?.matches(&*context.text(args.get(1))?).count().into());
    }
    let mut matches =
        items_of(args.subject())?.iter().map(|item| operators::equal(&mut context.meter, item, args.get(1)));
    matches.try_fold(0, |count, is_equal| Ok(count + usize::from(is_equal?))).map(Value::from)
}

fn index(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    if args.subject().is_string() {
        let text = context.text(args.subject())?;
        let found = text.find(&*context.text(args.get(1))?);
        return found
            .map_or_else(|| invalid("the text does not contain that"), |at| Ok(text[..at].chars().count().into()));
    }
    for (position, item) in items_of(args.subject())?.iter().enumerate() {
        if operators::equal(&mut context.meter, item, args.get(1))? {
            return Ok(position.into());
        }
    }
    invalid("the list does not contain that")
}

/// Cuts a list into a given number of lists. The first ones get the items that are left over.
fn columns(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let Some(count @ 1..) = args.count(1)? else { return invalid("there must be at least 1 slice") };
    let (items, fill) = (items_of(args.subject())?, Some(args.get(2)).filter(|fill| !fill.is_null()));
    let (size, longer) = (items.len() / count, items.len() % count);
    let start = |column: usize| column * size + column.min(longer);
    let column = |at| context.meter.list(items[start(at)..start(at + 1)].iter().chain(fill.filter(|_| at >= longer)));
    (0..count).map(column).collect()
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
