//! JSON that a node passes on without looking inside.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::Result;

/// Any JSON value, kept as text.
///
/// It is cheaper than [`Value`](crate::Value) and leaves numbers and key order exactly as they came. Serde cannot
/// read it inside an `untagged` enum or a `flatten` field; use `Value` there.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Json(Box<RawValue>);

impl Json {
    /// Serialises a value.
    pub fn of(value: &(impl Serialize + ?Sized)) -> Result<Self> {
        Ok(Self(serde_json::value::to_raw_value(value)?))
    }

    /// Checks that the text is JSON.
    pub fn from_text(text: String) -> Result<Self> {
        Ok(Self(RawValue::from_string(text)?))
    }

    /// Reads the value as a `T`.
    pub fn parse<'a, T: Deserialize<'a>>(&'a self) -> Result<T> {
        parse(self.text())
    }

    /// The JSON text.
    pub fn text(&self) -> &str {
        self.0.get()
    }

    /// The JSON text, without a copy.
    pub fn into_text(self) -> String {
        Box::<str>::from(self.0).into()
    }

    /// Whether the value is `null`.
    pub fn is_null(&self) -> bool {
        self.text() == "null"
    }

    /// Whether the value is an object.
    pub fn is_object(&self) -> bool {
        self.text().starts_with('{')
    }

    /// Whether the value is a list.
    pub fn is_array(&self) -> bool {
        self.text().starts_with('[')
    }

    /// The value, if it is a string.
    pub fn as_string(&self) -> Option<String> {
        self.text().starts_with('"').then(|| self.parse().ok()).flatten()
    }

    /// The value as a flow would place it in text: a string as it is, null as nothing, a whole number without `.0`,
    /// and anything else as JSON.
    pub fn to_plain_text(&self) -> String {
        self.as_string().unwrap_or_else(|| match self.text() {
            "null" => String::new(),
            text => text.strip_suffix(".0").unwrap_or(text).to_owned(),
        })
    }
}

/// Compares the texts.
impl PartialEq for Json {
    fn eq(&self, other: &Self) -> bool {
        self.text() == other.text()
    }
}

impl JsonSchema for Json {
    fn schema_name() -> Cow<'static, str> {
        "Json".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        Schema::default()
    }

    fn inline_schema() -> bool {
        true
    }
}

/// A reader without serde_json's limit of 128 levels, which a value at the host's limit would pass once it is
/// inside an input. Deeper text exhausts the stack and fails only this node.
pub(crate) fn reader(text: &str) -> serde_json::Deserializer<serde_json::de::StrRead<'_>> {
    let mut reader = serde_json::Deserializer::from_str(text);
    reader.disable_recursion_limit();
    reader
}

pub(crate) fn parse<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T> {
    Ok(T::deserialize(&mut reader(text))?)
}

pub(crate) fn write(value: &(impl Serialize + ?Sized)) -> Result<String> {
    Ok(serde_json::to_string(value)?)
}
