//! Finds phone numbers, postal codes and the like that YAML reads as numbers.

use runnel_types::Code;
use serde_json::Value;

use super::{Findings, Level};
use crate::document::{Content, Item};

/// The shortest phone numbers have this many digits. A shorter number with a sign, such as `+5`, is meant as a number.
const MIN_PHONE_DIGITS: usize = 7;

/// A shorter number with a leading zero, such as the hour `09`, is meant as a number.
const MIN_CODE_DIGITS: usize = 3;

pub(super) fn check(item: &Item, text: &str, found: &mut Findings) {
    match &item.content {
        Content::List(items) => items.iter().for_each(|item| check(item, text, found)),
        Content::Map(entries) => entries.iter().for_each(|entry| check(&entry.value, text, found)),
        Content::Scalar(Value::Number(number)) => {
            let written = text.get(item.span.start..item.span.end).unwrap_or_default();
            let has_digits = |text: &str, least| text.len() >= least && text.bytes().all(|byte| byte.is_ascii_digit());
            if written.strip_prefix('+').is_some_and(|digits| has_digits(digits, MIN_PHONE_DIGITS))
                || (written.starts_with('0') && has_digits(written, MIN_CODE_DIGITS))
            {
                found.add(Level::Warning, Code::AMBIGUOUS_NUMBER, item.span, || {
                    let help = format!("write \"{written}\" in quotes to keep it as text, or {number} for the number");
                    (format!("YAML reads `{written}` as the number {number}"), help)
                });
            }
        }
        _ => {}
    }
}
