//! Builds values from other values, sharing the large ones.

use serde_json::Value;

use super::scan::{HOLE, QUOTED_HOLE};
use super::value::{Buffer, Hole};
use super::{Json, Kind, MIN_SHARED_BYTES};

/// The longest chain of buffers that refer to each other. It bounds every recursion through holes, and how many buffers
/// a loop keeps alive when each pass wraps the result of the pass before.
pub(super) const MAX_HEIGHT: u8 = 16;

/// Writes one value from left to right. The caller writes the punctuation, and must produce compact, valid JSON.
#[derive(Default)]
pub struct JsonBuilder {
    text: Vec<u8>,
    holes: Vec<Hole>,
}

impl JsonBuilder {
    /// Creates a builder with room for `bytes` of text.
    pub fn with_capacity(bytes: usize) -> Self {
        Self { text: Vec::with_capacity(bytes), holes: Vec::new() }
    }

    /// Returns the text so far, for a serialiser to append to.
    pub fn text_mut(&mut self) -> &mut Vec<u8> {
        &mut self.text
    }

    /// Appends text that is already JSON.
    pub fn push_raw(&mut self, text: &str) {
        self.text.extend_from_slice(text.as_bytes());
    }

    /// Appends a string literal.
    pub fn push_string(&mut self, content: &str) {
        self.text.reserve(content.len() + 2);
        serde_json::to_writer(&mut self.text, content).expect("a Vec takes any write");
    }

    /// Appends a parsed value.
    pub fn push_value(&mut self, value: &Value) {
        serde_json::to_writer(&mut self.text, value).expect("a Vec takes any write");
    }

    /// Appends a value. What is large in it is shared, and the rest is copied.
    pub fn push(&mut self, value: &Json) {
        if is_shareable(value) {
            self.push_hole(HOLE, value.clone(), value.encoded_len());
        } else {
            self.push_copy(value);
        }
    }

    /// Returns how many bytes [`push`](Self::push) copies for a value.
    pub fn push_cost(value: &Json) -> usize {
        if is_shareable(value) { size_of::<Hole>() } else { value.own_text().len() + size_of_val(value.holes()) }
    }

    /// Returns the value that has been written.
    pub fn finish(mut self) -> Json {
        if self.text == [HOLE]
            && let Some(hole) = self.holes.pop()
        {
            return hole.value;
        }
        Json::whole(Buffer::new(String::from_utf8(self.text).expect("only text has been appended"), self.holes))
    }

    /// Copies a value into a buffer of its own, so that it does not keep the rest of its buffer alive.
    pub(super) fn copy_of(value: &Json) -> Json {
        let mut builder = Self::default();
        builder.push_copy(value);
        builder.finish()
    }

    pub(super) fn push_hole(&mut self, marker: u8, value: Json, len: usize) {
        self.holes.push(Hole { at: self.text.len(), value, len });
        self.text.push(marker);
    }

    fn push_copy(&mut self, value: &Json) {
        let moved = |hole: &Hole| Hole { at: hole.at - value.range.start + self.text.len(), ..hole.clone() };
        self.holes.extend(value.holes().iter().map(moved));
        self.push_raw(value.own_text());
    }
}

fn is_shareable(value: &Json) -> bool {
    value.range.len() >= MIN_SHARED_BYTES && value.height() < MAX_HEIGHT
}

/// Returns the length of the string literal whose content is the text of `value`.
pub(super) fn quoted_len(value: &Json) -> usize {
    let mut len = 2;
    value.write(&mut |text| {
        len += text.len() + text.bytes().filter(|byte| matches!(byte, b'"' | b'\\')).count();
        true
    });
    len
}

impl Json {
    /// Builds a string.
    pub fn string(content: &str) -> Self {
        let mut builder = JsonBuilder::default();
        builder.push_string(content);
        builder.finish()
    }

    /// Builds the string whose content is this value's text. A large value is shared with the string.
    pub fn quoted(&self) -> Self {
        if !self.is_large() || self.height() > 0 {
            return Self::string(&self.text());
        }
        let mut builder = JsonBuilder::default();
        builder.push_hole(QUOTED_HOLE, self.clone(), quoted_len(self));
        builder.finish()
    }

    /// Builds a list.
    pub fn list(items: impl IntoIterator<Item = Self>) -> Self {
        let mut builder = JsonBuilder::default();
        builder.push_raw("[");
        for (position, item) in items.into_iter().enumerate() {
            builder.push_raw(if position > 0 { "," } else { "" });
            builder.push(&item);
        }
        builder.push_raw("]");
        builder.finish()
    }

    /// Builds an object. The keys must all be different.
    pub fn object(members: impl IntoIterator<Item = (impl AsRef<str>, Self)>) -> Self {
        let mut builder = JsonBuilder::with_capacity(128);
        builder.push_raw("{");
        for (position, (key, value)) in members.into_iter().enumerate() {
            builder.push_raw(if position > 0 { "," } else { "" });
            builder.push_string(key.as_ref());
            builder.push_raw(":");
            builder.push(&value);
        }
        builder.push_raw("}");
        builder.finish()
    }

    /// Returns this object with one field replaced, or added at the end. Any other value counts as an empty object.
    pub fn with_field(&self, key: &str, value: Self) -> Self {
        let added = self.get(key).is_none().then(|| (key.into(), value.clone()));
        let replaced = self.members().map(|(name, old)| if name == key { (name, value.clone()) } else { (name, old) });
        Self::object(replaced.chain(added))
    }

    /// Restores the sharing within an event that was stored as plain text, in which `body`, `payload` and `raw` each
    /// repeat the request's body.
    pub(super) fn share_event_body(self) -> Self {
        let body = self.field("body");
        if !body.is_large() || self.field("payload") != body {
            return self;
        }
        let body = JsonBuilder::copy_of(&body);
        let share = |key: &str, value: Self| match key {
            "body" | "payload" => body.clone(),
            "raw" if value == body => body.clone(),
            "raw" if body.kind() != Kind::String && value.as_str() == Some(body.text()) => body.quoted(),
            _ => JsonBuilder::copy_of(&value),
        };
        Self::object(self.members().map(|(key, value)| (key.clone(), share(&key, value))))
    }
}

impl From<&Value> for Json {
    fn from(value: &Value) -> Self {
        if value.is_null() {
            return Self::default();
        }
        let mut builder = JsonBuilder::default();
        builder.push_value(value);
        builder.finish()
    }
}

impl From<Value> for Json {
    fn from(value: Value) -> Self {
        Self::from(&value)
    }
}
