//! Recognises the placeholders that stand for secrets inside a run.

use std::sync::LazyLock;

use memchr::memmem::Finder;
use serde_json::value::RawValue;

use crate::{Code, Fault, Json};

/// A placeholder is this text followed by 32 hexadecimal digits.
pub const PREFIX: &str = "runnelsecret";
const LENGTH: usize = PREFIX.len() + 32;
/// What takes the place of a placeholder in an error that leaves its run.
const REDACTED: &str = "[secret]";

static FINDER: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(PREFIX));

/// Gives the position of each placeholder in `text`.
fn positions(text: &[u8]) -> impl Iterator<Item = usize> {
    let is_hex = |digits: &[u8]| digits.iter().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'));
    FINDER.find_iter(text).filter(move |at| text.get(at + PREFIX.len()..at + LENGTH).is_some_and(is_hex))
}

/// Fails if `text` holds a placeholder that is not among the run's `own`, which are computed only if it holds any.
/// `what` names the text in the error.
pub fn check(what: &str, text: &[u8], own: impl FnOnce() -> Vec<String>) -> Result<(), Fault> {
    let mut found = positions(text).map(|at| &text[at..at + LENGTH]).peekable();
    let own = found.peek().map(|_| own()).unwrap_or_default();
    if found.all(|found| own.iter().any(|own| own.as_bytes() == found)) {
        return Ok(());
    }
    let message = format!(
        "{what} holds the placeholder that stood for a secret in another run, and it means nothing in this one; \
         write `{{{{ secrets.NAME }}}}` where the secret is needed, instead of passing it on from run to run"
    );
    Err(Fault::new(Code::SECRET_PLACEHOLDER_EXPIRED, message))
}

fn redact_text(text: &str) -> Option<String> {
    let (mut redacted, mut rest) = (String::new(), 0);
    for at in positions(text.as_bytes()) {
        redacted.extend([&text[rest..at], REDACTED]);
        rest = at + LENGTH;
    }
    (rest > 0).then(|| redacted + &text[rest..])
}

/// Removes the placeholders from a value, so that another run can store or send it.
pub fn redact(value: Json) -> Json {
    let redacted = redact_text(&value.text()).and_then(|text| RawValue::from_string(text).ok());
    redacted.map_or(value, Json::from_stored)
}

/// Removes the placeholders from an error, so that another run can store or send it.
pub fn redact_fault(fault: &Fault) -> Fault {
    let details = redact_text(&fault.details.to_string()).and_then(|text| serde_json::from_str(&text).ok());
    Fault {
        code: fault.code.clone(),
        message: redact_text(&fault.message).unwrap_or_else(|| fault.message.clone()),
        details: details.unwrap_or_else(|| fault.details.clone()),
    }
}
