//! Reads items as typed values. Each reader reports what is wrong and returns `None`, so that the caller can continue.

use std::ops::RangeInclusive;

use runnel_types::{Code, did_you_mean, excerpt, parse_duration};
use serde_json::Value;

use super::{Content, Item, MapEntry, Report, Span};

/// The entries of a map that has a fixed set of keys.
pub(crate) struct Fields<'a> {
    entries: Vec<(&'static str, &'a MapEntry)>,
    span: Span,
    what: String,
    /// Whether the map has an unknown key that resembles no known one. It may be meant as a required key, so missing
    /// keys are then not reported as well.
    has_unknown_keys: bool,
}

impl<'a> Fields<'a> {
    pub fn entry(&self, key: &str) -> Option<&'a MapEntry> {
        self.entries.iter().find(|(name, _)| *name == key).map(|(_, entry)| *entry)
    }

    pub fn get(&self, key: &str) -> Option<&'a Item> {
        self.entry(key).map(|entry| &entry.value)
    }

    pub fn has_unknown_keys(&self) -> bool {
        self.has_unknown_keys
    }

    pub fn require(&self, key: &str, report: &mut Report) -> Option<&'a Item> {
        let item = self.get(key);
        if item.is_none() && !self.has_unknown_keys {
            report.error(Code::MISSING_KEY, self.span, format!("{} needs `{key}`", self.what));
        }
        item
    }

    /// Reads an optional boolean.
    pub fn flag(&self, key: &str, report: &mut Report) -> Option<bool> {
        report.boolean(self.get(key)?, &format!("`{key}`"))
    }

    /// Reads an optional duration, in milliseconds.
    pub fn duration(&self, key: &str, report: &mut Report) -> Option<i64> {
        report.duration(self.get(key)?, &format!("`{key}`"))
    }

    /// Reads an optional duration that must be longer than zero, such as a timeout.
    pub fn positive_duration(&self, key: &str, report: &mut Report) -> Option<i64> {
        let milliseconds = self.duration(key, report)?;
        if milliseconds == 0 {
            report.error(Code::INVALID_DURATION, self.get(key)?.span, format!("`{key}` must be longer than zero"));
        }
        Some(milliseconds)
    }
}

impl Report {
    pub fn wrong_type(&mut self, item: &Item, what: &str, expected: &str) {
        if !matches!(item.content, Content::Invalid) {
            self.error(Code::WRONG_TYPE, item.span, format!("{what} must be {expected}, but is {}", item.describe()));
        }
    }

    /// Reads a map whose keys are among `known`. A misspelt key is reported, then read as the one it resembles.
    pub fn fields<'a>(&mut self, item: &'a Item, what: &str, known: &[&'static str]) -> Option<Fields<'a>> {
        let entries = self.entries(item, what)?;
        let mut fields =
            Fields { entries: Vec::new(), span: item.span, what: what.to_owned(), has_unknown_keys: false };
        let absent: Vec<_> = known.iter().copied().filter(|key| item.entry(key).is_none()).collect();
        for entry in entries {
            if let Some(key) = known.iter().find(|key| **key == entry.key) {
                fields.entries.push((key, entry));
                continue;
            }
            let message = format!("unknown key `{}` in {what}", excerpt(&entry.key));
            self.unknown(Code::UNKNOWN_KEY, entry.key_span, message, &entry.key, known.iter().copied());
            match did_you_mean(&entry.key, absent.iter().copied()) {
                Some(key) => fields.entries.push((key, entry)),
                None => fields.has_unknown_keys = true,
            }
        }
        Some(fields)
    }

    /// Reads a map with any keys. A key with nothing after it counts as an empty map.
    pub fn entries<'a>(&mut self, item: &'a Item, what: &str) -> Option<&'a [MapEntry]> {
        match &item.content {
            Content::Map(entries) => return Some(entries),
            Content::Scalar(Value::Null) => return Some(&[]),
            _ => self.wrong_type(item, what, "a map"),
        }
        None
    }

    pub fn list<'a>(&mut self, item: &'a Item, what: &str) -> Option<&'a [Item]> {
        match &item.content {
            Content::List(items) => return Some(items),
            Content::Scalar(Value::Null) => return Some(&[]),
            _ => self.wrong_type(item, what, "a list"),
        }
        None
    }

    pub fn text<'a>(&mut self, item: &'a Item, what: &str) -> Option<&'a str> {
        let text = item.as_str();
        if text.is_none() {
            self.wrong_type(item, what, "text");
        }
        text
    }

    /// Reads one string or a list of strings, each with its span.
    pub fn texts<'a>(&mut self, item: &'a Item, what: &str) -> Vec<(&'a str, Span)> {
        let items = if item.is_null() { &[] } else { item.one_or_many() };
        let what = format!("each entry of {what}");
        items.iter().filter_map(|item| Some((self.text(item, &what)?, item.span))).collect()
    }

    pub fn boolean(&mut self, item: &Item, what: &str) -> Option<bool> {
        if let Content::Scalar(Value::Bool(value)) = item.content {
            return Some(value);
        }
        self.wrong_type(item, what, "`true` or `false`");
        None
    }

    pub fn integer(&mut self, item: &Item, what: &str, range: RangeInclusive<u32>) -> Option<u32> {
        let expected = format!("a whole number from {} to {}", range.start(), range.end());
        let Content::Scalar(Value::Number(number)) = &item.content else {
            self.wrong_type(item, what, &expected);
            return None;
        };
        let value = number.as_u64().and_then(|value| u32::try_from(value).ok()).filter(|value| range.contains(value));
        if value.is_none() {
            self.error(Code::INVALID_VALUE, item.span, format!("{what} must be {expected}, but is {number}"));
        }
        value
    }

    /// Reads a duration as milliseconds.
    pub fn duration(&mut self, item: &Item, what: &str) -> Option<i64> {
        let text = match &item.content {
            Content::Scalar(Value::String(text)) => text.clone(),
            Content::Scalar(Value::Number(number)) => number.to_string(),
            _ => {
                self.wrong_type(item, what, "a duration such as 30s");
                return None;
            }
        };
        let parsed = parse_duration(&text).map(|duration| duration.as_millis() as i64);
        parsed.map_err(|error| self.error(Code::INVALID_DURATION, item.span, error.to_string())).ok()
    }

    /// Reads one of a fixed set of words.
    pub fn choice<T: Copy>(&mut self, item: &Item, what: &str, choices: &[(&str, T)]) -> Option<T> {
        let word = self.text(item, what)?;
        let found = choices.iter().find(|(name, _)| *name == word).map(|(_, value)| *value);
        if found.is_none() {
            let message = format!("{what} cannot be `{}`", excerpt(word));
            self.unknown(Code::INVALID_VALUE, item.span, message, word, choices.iter().map(|(name, _)| *name));
        }
        found
    }

    /// Checks the name of a flow, trigger, tag or table, which appears in URLs and on command lines.
    pub fn check_name(&mut self, name: &str, span: Span, what: &str) -> bool {
        let valid = name.len() <= MAX_NAME_CHARS
            && name.starts_with(|c: char| c.is_ascii_alphanumeric())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '-' | '_' | '.'));
        if !valid {
            let help = format!(
                "use up to {MAX_NAME_CHARS} letters, digits, `-`, `_` and `.`, starting with a letter or digit"
            );
            self.error_with_help(
                Code::INVALID_NAME,
                span,
                format!("`{}` cannot name {what}", excerpt(name)),
                Some(help),
            );
        }
        valid
    }
}

/// The longest name. It leaves room for a descriptive one, and is bounded because every record of a run repeats names.
pub(crate) const MAX_NAME_CHARS: usize = 64;
