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

    /// Checks that the text is JSON. An escape for half a character, such as `\ud83d` alone, becomes U+FFFD.
    pub fn from_text(mut text: String) -> Result<Self> {
        if let Cow::Owned(replaced) = replace_lone_surrogates(&text) {
            text = replaced;
        }
        Ok(Self(RawValue::from_string(text)?))
    }

    /// Takes the input of an invocation without reading it.
    ///
    /// # Safety
    ///
    /// The text must be one JSON value, with no white space around it.
    pub(crate) unsafe fn from_input(input: String) -> Self {
        // SAFETY: The caller promises what this function asks for.
        Self(unsafe { RawValue::from_string_unchecked(input) })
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

/// Replaces each escape for half a surrogate pair in JSON text with that for U+FFFD. JavaScript writes such escapes for
/// text that was cut in the middle of a character, and no Rust string can hold them.
pub fn replace_lone_surrogates(json: &str) -> Cow<'_, str> {
    const ESCAPE_BYTES: usize = 6;
    let unit_at = |at: usize| u16::from_str_radix(json.get(at..at + ESCAPE_BYTES)?.strip_prefix("\\u")?, 16).ok();
    let (mut replaced, mut next) = (Cow::Borrowed(json), 0);
    for (at, _) in json.match_indices('\\') {
        if at < next {
            continue;
        }
        next = at + 2;
        match unit_at(at) {
            Some(0xD800..0xDC00) if matches!(unit_at(at + ESCAPE_BYTES), Some(0xDC00..0xE000)) => {
                next = at + 2 * ESCAPE_BYTES;
            }
            Some(0xD800..0xE000) => replaced.to_mut().replace_range(at..at + ESCAPE_BYTES, "\\ufffd"),
            _ => {}
        }
    }
    replaced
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
