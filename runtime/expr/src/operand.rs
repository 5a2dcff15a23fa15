//! [`Operand`], and the operations that read a value which is held as text without parsing all of it.
//!
//! Each operation here gives the same result as its counterpart on parsed values, and takes no more of the budget.
//! Whatever is not here parses its operands first.

use std::borrow::Cow;

use runnel_types::Json;
use runnel_types::json::{JsonBuilder, Kind};
use serde_json::Value;

use crate::library::{Context, Function, Reads, slice_positions};
use crate::meter::{Meter, Result};
use crate::operators::{self, NULL, is_truthy};
use crate::render::to_text;
use crate::tree::Comparison;

/// A value that a [`Scope`](crate::Scope) provides or that an expression gives.
#[derive(Clone, Debug)]
pub enum Operand<'a> {
    /// The value is parsed, and belongs to the scope or to the expression.
    Borrowed(&'a Value),
    /// The value has been computed.
    Owned(Value),
    /// The value is held as text, and is parsed only as far as it is read.
    Lazy(Json),
}

impl<'a> Operand<'a> {
    /// Returns whether the value counts as true, like [`is_truthy`].
    pub fn is_truthy(&self) -> bool {
        match self {
            Self::Borrowed(value) => is_truthy(value),
            Self::Owned(value) => is_truthy(value),
            // The empty string, list and object are all two bytes long.
            Self::Lazy(json) if matches!(json.kind(), Kind::String | Kind::List | Kind::Object) => {
                json.encoded_len() > 2
            }
            Self::Lazy(json) => is_truthy(&json.to_value()),
        }
    }

    /// Returns the value if it is a number.
    pub fn as_f64(&self) -> Option<f64> {
        match self {
            Self::Borrowed(value) => value.as_f64(),
            Self::Owned(value) => value.as_f64(),
            Self::Lazy(json) => (json.kind() == Kind::Number).then(|| json.to_value().as_f64())?,
        }
    }

    /// Converts the value to text, unless it is held as text already.
    pub fn into_json(self) -> Json {
        match self {
            Self::Borrowed(value) => value.into(),
            Self::Owned(value) => value.into(),
            Self::Lazy(json) => json,
        }
    }

    pub(super) fn is_null(&self) -> bool {
        match self {
            Self::Borrowed(value) => value.is_null(),
            Self::Owned(value) => value.is_null(),
            Self::Lazy(json) => json.is_null(),
        }
    }

    /// Returns the value if it is a list or an object that has not been parsed.
    pub(super) fn as_container(&self) -> Option<&Json> {
        match self {
            Self::Lazy(json) if matches!(json.kind(), Kind::List | Kind::Object) => Some(json),
            _ => None,
        }
    }

    pub(super) fn parsed(&self, meter: &mut Meter) -> Result<Cow<'_, Value>> {
        match self {
            Self::Borrowed(value) => Ok(Cow::Borrowed(value)),
            Self::Owned(value) => Ok(Cow::Borrowed(value)),
            Self::Lazy(json) => meter.parse(json).map(Cow::Owned),
        }
    }

    pub(super) fn into_parsed(self, meter: &mut Meter) -> Result<Cow<'a, Value>> {
        match self {
            Self::Borrowed(value) => Ok(Cow::Borrowed(value)),
            Self::Owned(value) => Ok(Cow::Owned(value)),
            Self::Lazy(json) => meter.parse(&json).map(Cow::Owned),
        }
    }

    /// Returns a value that can become part of a result. Unless it was computed, it is charged as a copy.
    pub(super) fn into_owned(self, meter: &mut Meter) -> Result<Value> {
        match self {
            Self::Borrowed(value) => meter.copy(value),
            Self::Owned(value) => Ok(value),
            Self::Lazy(json) => meter.parse(&json).and_then(|value| meter.charge_copy(&value).map(|()| value)),
        }
    }

    /// Prepares the value to be an item or a member of a new container. A large value stays unparsed and is shared.
    pub(super) fn into_part(self, meter: &mut Meter) -> Result<Self> {
        match self {
            Self::Lazy(json) if json.is_large() => charge_placing(meter, &json).map(|()| Self::Lazy(json)),
            other => other.into_owned(meter).map(Self::Owned),
        }
    }

    /// Converts the value to text, like [`to_text`].
    pub(super) fn text(&self, meter: &mut Meter) -> Result<Cow<'_, str>> {
        match self {
            Self::Borrowed(value) => to_text(meter, value),
            Self::Owned(value) => to_text(meter, value),
            Self::Lazy(json) => match json.kind() {
                Kind::List | Kind::Object => meter.charge_bytes(json.encoded_len()).map(|()| json.text()),
                Kind::String => {
                    meter.charge_reading(json.encoded_len())?;
                    let text = json.as_str().unwrap_or_default();
                    meter.charge_bytes(text.len()).map(|()| text)
                }
                _ => Ok(Cow::Owned(to_text(meter, &json.to_value())?.into_owned())),
            },
        }
    }

    /// Returns the kind of a list or an object, with the number of its children.
    fn shape(&self, meter: &mut Meter) -> Result<Option<(Kind, usize)>> {
        let of_value = |value: &Value| match value {
            Value::Array(items) => Some((Kind::List, items.len())),
            Value::Object(members) => Some((Kind::Object, members.len())),
            _ => None,
        };
        match (self, self.as_container()) {
            (Self::Borrowed(value), _) => Ok(of_value(value)),
            (Self::Owned(value), _) => Ok(of_value(value)),
            (Self::Lazy(_), Some(json)) => meter.charge_lookup(json).map(|()| Some((json.kind(), json.count()))),
            (Self::Lazy(_), None) => Ok(None),
        }
    }
}

/// Charges for placing a value in a list or an object that is being built as text.
fn charge_placing(meter: &mut Meter, json: &Json) -> Result<()> {
    meter.charge_values(1)?;
    meter.charge_held(JsonBuilder::push_cost(json))
}

/// The counterpart of [`operators::member`].
pub(super) fn member(meter: &mut Meter, of: &Json, key: &Value) -> Result<Json> {
    meter.charge_lookup(of)?;
    let found = match (of.kind(), key) {
        (Kind::Object, Value::String(key)) => of.get(key),
        (Kind::Object, Value::Number(key)) => of.get(&key.to_string()),
        (Kind::List, _) => operators::position(key, of.count()).and_then(|at| of.item(at)),
        _ => None,
    };
    Ok(found.unwrap_or_default())
}

/// The counterpart of [`operators::attribute`].
pub(super) fn attribute(meter: &mut Meter, of: &Json, path: &Value) -> Result<Json> {
    meter.charge_visits(1)?;
    let Value::String(path) = path else {
        return if path.is_null() { Ok(of.clone()) } else { member(meter, of, path) };
    };
    meter.charge_bytes(path.len())?;
    path.split('.').try_fold(of.clone(), |value, segment| {
        meter.charge_lookup(&value).map(|()| value.step(segment).unwrap_or_default())
    })
}

/// The counterpart of [`operators::compare`].
pub(super) fn compare(meter: &mut Meter, comparison: Comparison, left: &Operand, right: &Operand) -> Result<bool> {
    match (comparison, left.as_container(), right.as_container()) {
        (Comparison::In | Comparison::NotIn, _, Some(container)) => {
            Ok(contains(meter, container, left)? == (comparison == Comparison::In))
        }
        (Comparison::Equal | Comparison::NotEqual, Some(_), _)
        | (Comparison::Equal | Comparison::NotEqual, _, Some(_))
            if left.shape(meter)? != right.shape(meter)? =>
        {
            Ok(comparison == Comparison::NotEqual)
        }
        _ => {
            let (left, right) = (left.parsed(meter)?, right.parsed(meter)?);
            operators::compare(meter, comparison, &left, &right)
        }
    }
}

fn contains(meter: &mut Meter, container: &Json, wanted: &Operand) -> Result<bool> {
    if container.kind() == Kind::Object {
        meter.charge_lookup(container)?;
        return Ok(!wanted.is_null() && container.get(&wanted.text(meter)?).is_some());
    }
    let wanted = wanted.parsed(meter)?;
    let held = meter.held();
    for item in container.items() {
        let item = meter.parse(&item)?;
        if operators::equal(meter, &item, &wanted)? {
            return Ok(true);
        }
        meter.release_to(held);
    }
    Ok(false)
}

/// Calls a function. Its subject is parsed only if the function reads all of it.
pub(super) fn call<'a>(
    context: &mut Context<'_>,
    function: &Function,
    arguments: &[Operand<'a>],
) -> Result<Operand<'a>> {
    let subject = arguments.first().and_then(Operand::as_container).filter(|_| function.reads != Reads::Whole);
    if let Some(subject) = subject
        && let Some(result) = call_on_container(context, function, subject, &arguments[1..])?
    {
        return Ok(result);
    }
    let values = arguments.iter().map(|operand| operand.parsed(&mut context.meter)).collect::<Result<Vec<_>>>()?;
    function.call(context, &values.iter().map(|value| &**value).collect::<Vec<_>>()).map(Operand::Owned)
}

/// Returns `None` if the subject has to be parsed after all. `rest` holds the arguments after the subject.
fn call_on_container<'a>(
    context: &mut Context<'_>,
    function: &Function,
    subject: &Json,
    rest: &[Operand<'a>],
) -> Result<Option<Operand<'a>>> {
    let meter = &mut context.meter;
    let is_list = subject.kind() == Kind::List;
    Ok(Some(match function.reads {
        Reads::Whole => return Ok(None),
        Reads::Json if rest.first().is_some_and(|indent| !indent.is_null()) => return Ok(None),
        Reads::Json => Operand::Owned(meter.charge_bytes(subject.encoded_len()).map(|()| subject.text())?.into()),
        Reads::Length => Operand::Owned(meter.charge_lookup(subject).map(|()| subject.count())?.into()),
        Reads::Item(position) if is_list => Operand::Lazy(member(meter, subject, &position.into())?),
        Reads::Keys if !is_list => {
            meter.charge_reading(subject.encoded_len())?;
            Operand::Owned(subject.members().map(|(key, _)| meter.text(&key)).collect::<Result<_>>()?)
        }
        Reads::Member => {
            let key = rest.first().map_or(Ok(Cow::Borrowed(&NULL)), |key| key.parsed(meter))?;
            match member(meter, subject, &key)? {
                found if found.is_null() => rest.get(1).cloned().unwrap_or(Operand::Borrowed(&NULL)),
                found => Operand::Lazy(found),
            }
        }
        // An empty container gives the same answer, or the same error about the subject or the other arguments.
        Reads::Kind | Reads::Item(_) | Reads::Keys | Reads::Slice => {
            let empty = if is_list { Value::Array(Vec::new()) } else { Value::Object(serde_json::Map::new()) };
            let rest = rest.iter().map(|operand| operand.parsed(meter)).collect::<Result<Vec<_>>>()?;
            let arguments: Vec<_> = [&empty].into_iter().chain(rest.iter().map(|value| &**value)).collect();
            let result = function.call(context, &arguments)?;
            if function.reads != Reads::Slice {
                return Ok(Some(Operand::Owned(result)));
            }
            context.meter.charge_lookup(subject)?;
            let item = |position| {
                let item = subject.item(position).unwrap_or_default();
                charge_placing(&mut context.meter, &item).map(|()| item)
            };
            let items = slice_positions(&arguments, subject.count())?.map(item).collect::<Result<Vec<_>>>()?;
            Operand::Lazy(Json::list(items))
        }
    }))
}
