//! A parsed file, as a tree in which every item has a span, and the means to read that tree while collecting mistakes.

mod confusables;
mod expressions;
mod fields;
mod report;
mod scalar;
mod yaml;

use serde_json::Value;

pub(crate) use confusables::confusables;
pub(crate) use expressions::Reference;
pub(crate) use fields::{Fields, MAX_NAME_CHARS};
pub(crate) use report::Report;
pub(crate) use yaml::load;

/// A range of bytes in a file's text.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Span {
    pub start: usize,
    pub end: usize,
}

/// A value and where it was written.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Item {
    pub span: Span,
    pub content: Content,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Content {
    Scalar(Value),
    List(Vec<Item>),
    Map(Vec<MapEntry>),
    /// A value whose mistake has already been reported. Readers skip it without another report.
    Invalid,
}

/// One key of a map, with its value.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct MapEntry {
    pub key: String,
    pub key_span: Span,
    pub value: Item,
}

impl Item {
    /// Builds a tree without spans, so that input from the API goes through the same checks as a file.
    pub fn from_json(value: &Value) -> Self {
        let entry = |(key, value): (&String, &Value)| MapEntry {
            key: key.clone(),
            key_span: Span::default(),
            value: Self::from_json(value),
        };
        let content = match value {
            Value::Array(items) => Content::List(items.iter().map(Self::from_json).collect()),
            Value::Object(entries) => Content::Map(entries.iter().map(entry).collect()),
            scalar => Content::Scalar(scalar.clone()),
        };
        Self { span: Span::default(), content }
    }

    pub fn to_json(&self) -> Value {
        match &self.content {
            Content::Scalar(value) => value.clone(),
            Content::List(items) => items.iter().map(Self::to_json).collect(),
            Content::Map(entries) => entries.iter().map(|entry| (entry.key.clone(), entry.value.to_json())).collect(),
            Content::Invalid => Value::Null,
        }
    }

    pub fn as_str(&self) -> Option<&str> {
        match &self.content {
            Content::Scalar(value) => value.as_str(),
            _ => None,
        }
    }

    pub fn is_null(&self) -> bool {
        matches!(self.content, Content::Scalar(Value::Null))
    }

    pub fn entry(&self, key: &str) -> Option<&MapEntry> {
        match &self.content {
            Content::Map(entries) => entries.iter().find(|entry| entry.key == key),
            _ => None,
        }
    }

    /// Returns the items of a list, or else the item itself.
    pub fn one_or_many(&self) -> &[Item] {
        match &self.content {
            Content::List(items) => items,
            _ => std::slice::from_ref(self),
        }
    }

    /// Names the item's type, for messages.
    pub fn describe(&self) -> &'static str {
        match &self.content {
            Content::Scalar(Value::String(_)) => "text",
            Content::Scalar(Value::Number(_)) => "a number",
            Content::Scalar(Value::Bool(_)) => "a boolean",
            Content::Scalar(_) | Content::Invalid => "empty",
            Content::List(_) => "a list",
            Content::Map(_) => "a map",
        }
    }
}
