//! Types for input fields, spelt as flow files spell them.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;
use std::ops::Deref;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{self, MapAccess, Unexpected, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use crate::{Json, Timestamp};

/// Up to here a float holds every whole number, so its digits are the ones that were meant.
const MAX_EXACT_FLOAT: f64 = 9_007_199_254_740_992.0;

/// Reads a field for which `null` differs from leaving it out:
/// `#[serde(default, deserialize_with = "present")] value: Option<Json>`.
pub fn present<'de, D: Deserializer<'de>, T: Deserialize<'de>>(deserializer: D) -> Result<Option<T>, D::Error> {
    T::deserialize(deserializer).map(Some)
}

/// A key or an id: text, or a whole number taken as its digits.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Id(pub String);

impl Deref for Id {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl From<Id> for String {
    fn from(id: Id) -> Self {
        id.0
    }
}

impl<'de> Deserialize<'de> for Id {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(IdVisitor).map(Self)
    }
}

struct IdVisitor;

impl Visitor<'_> for IdVisitor {
    type Value = String;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("text or a whole number")
    }

    fn visit_str<E>(self, text: &str) -> Result<String, E> {
        Ok(text.to_owned())
    }

    fn visit_u64<E>(self, number: u64) -> Result<String, E> {
        Ok(number.to_string())
    }

    fn visit_i64<E>(self, number: i64) -> Result<String, E> {
        Ok(number.to_string())
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<String, E> {
        if number.fract() == 0.0 && number.abs() <= MAX_EXACT_FLOAT {
            return self.visit_i64(number as i64);
        }
        Err(E::invalid_value(Unexpected::Float(number), &self))
    }
}

/// Text for people to read. Any value is accepted, and written as [`Json::to_plain_text`] does.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Text(pub String);

impl<'de> Deserialize<'de> for Text {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Json::deserialize(deserializer).map(|value| Self(value.to_plain_text()))
    }
}

/// A JSON object, kept as text.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Object(pub Json);

impl<'de> Deserialize<'de> for Object {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = Json::deserialize(deserializer)?;
        if value.is_object() { Ok(Self(value)) } else { Err(de::Error::custom("expected an object")) }
    }
}

/// A length of time, written `500ms`, `30s`, `5m`, `2h` or `3d`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Duration {
    /// The length in milliseconds.
    pub millis: u64,
}

impl Duration {
    const UNITS: [(&str, f64); 5] = [("ms", 1.0), ("s", 1e3), ("m", 6e4), ("h", 3.6e6), ("d", 8.64e7)];

    /// The time that lies this long after `start`.
    pub fn after(self, start: Timestamp) -> Timestamp {
        start.saturating_add_unsigned(self.millis)
    }

    fn parse(text: &str) -> Option<Self> {
        let is_numeric = |c: char| c.is_ascii_digit() || c == '.';
        let (mut rest, mut millis) = (text.trim(), 0.0);
        loop {
            let (number, tail) = rest.split_at(rest.find(|c| !is_numeric(c))?);
            let (unit, tail) = tail.split_at(tail.find(is_numeric).unwrap_or(tail.len()));
            let (_, scale) = Self::UNITS.iter().find(|(name, _)| *name == unit.trim())?;
            millis += number.parse::<f64>().ok()? * scale;
            if tail.is_empty() {
                return Some(Self { millis: millis.round() as u64 });
            }
            rest = tail;
        }
    }
}

impl<'de> Deserialize<'de> for Duration {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Text(text) = Text::deserialize(deserializer)?;
        Self::parse(&text)
            .ok_or_else(|| de::Error::custom(format!("`{text}` is not a duration such as 500ms, 30s, 5m, 2h or 3d")))
    }
}

/// An object's entries, in the order written.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Entries<V>(pub Vec<(String, V)>);

impl<'de, V: Deserialize<'de>> Deserialize<'de> for Entries<V> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(EntriesVisitor(PhantomData))
    }
}

struct EntriesVisitor<V>(PhantomData<V>);

impl<'de, V: Deserialize<'de>> Visitor<'de> for EntriesVisitor<V> {
    type Value = Entries<V>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect::<Result<_, _>>().map(Entries)
    }
}

/// Headers, query parameters or form fields: an object in which a list repeats its name and null leaves it out.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pairs(pub Vec<(String, String)>);

impl<'de> Deserialize<'de> for Pairs {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut pairs = Vec::new();
        for (name, value) in Entries::<Json>::deserialize(deserializer)?.0 {
            let values = if value.is_array() { value.parse().map_err(de::Error::custom)? } else { vec![value] };
            let given = values.iter().filter(|value| !value.is_null());
            pairs.extend(given.map(|value| (name.clone(), value.to_plain_text())));
        }
        Ok(Self(pairs))
    }
}

macro_rules! schemas {
    ($($name:ident => $schema:tt),+ $(,)?) => {$(
        impl JsonSchema for $name {
            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!($schema)
            }
        }
    )+};
}

schemas! {
    Id => { "type": ["string", "integer"] },
    Text => { "type": ["string", "number", "boolean"] },
    Object => { "type": "object" },
    Pairs => { "type": "object" },
    Duration => { "type": "string", "format": "runnel-duration" },
}
