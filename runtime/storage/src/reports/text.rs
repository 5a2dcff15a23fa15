//! Searches for a text in a run's payloads, errors and logs.

use runnel_types::{Cause, Fault, Json, Outcome};

use crate::executions::Summary;
use crate::journal::Entry;

/// The number of characters shown on each side of a match.
const CONTEXT_CHARS: usize = 40;
/// The cost of reading a journal entry, in addition to the size of its values.
const ENTRY_BYTES: usize = 256;
/// The fields of an event that are not searched, because nearly all runs share them or they repeat the payload.
const ENVELOPE: [&str; 5] = ["type", "timestamp", "method", "headers", "raw"];

/// A match with the text around it.
#[derive(Debug, PartialEq, Eq)]
pub struct Excerpt {
    /// Where the match is: `id`, `payload`, `error` or `log`.
    pub place: &'static str,
    /// The match and its surroundings.
    pub text: String,
}

/// A text to search for, ignoring case. It also counts the bytes read, which the search charges to its budget.
pub(super) struct Needle {
    lowercase: String,
    bytes_read: usize,
}

impl Needle {
    pub(super) fn new(text: &str) -> Self {
        Self { lowercase: lowercase(text), bytes_read: 0 }
    }

    pub(super) fn take_bytes_read(&mut self) -> usize {
        std::mem::take(&mut self.bytes_read)
    }

    /// Adds an entry's size to the bytes read, including the parts that are decompressed but not searched.
    pub(super) fn count(&mut self, entry: &Entry) {
        self.bytes_read += ENTRY_BYTES
            + match entry {
                Entry::Start(start) => start.trigger.encoded_len(),
                Entry::Call(call) => call.result.get().len(),
                Entry::Woken { cause: Cause::Answer(value), .. } | Entry::End { output: value, .. } => {
                    value.encoded_len()
                }
                Entry::Returned(returned) => {
                    let output =
                        if let Outcome::Done { output, .. } = &returned.outcome { output.encoded_len() } else { 0 };
                    returned.input.encoded_len() + returned.log.len() + output
                }
                _ => 0,
            };
    }

    pub(super) fn in_summary(&self, run: &Summary) -> Option<Excerpt> {
        // Any short text occurs somewhere in some ids, so only the start or the end of an id can match. The end matters
        // because lists show an id's last characters.
        let id = run.id.to_string();
        let lower = id.to_ascii_lowercase();
        if self.lowercase.len() >= 6 && (lower.starts_with(&self.lowercase) || lower.ends_with(&self.lowercase)) {
            return Some(Excerpt { place: "id", text: id });
        }
        self.in_fault(run.error.as_ref()?)
    }

    pub(super) fn in_entry(&self, entry: &Entry) -> Option<Excerpt> {
        match entry {
            Entry::Start(start) => self.in_event(&start.trigger),
            Entry::Woken { cause: Cause::Answer(event), .. } => self.in_event(event),
            Entry::StepStatus { error: Some(error), .. } => self.in_fault(error),
            Entry::Returned(returned) => self.in_text("log", &returned.log).or_else(|| match &returned.outcome {
                Outcome::Failed { error, .. } => self.in_fault(error),
                _ => None,
            }),
            _ => None,
        }
    }

    fn in_fault(&self, fault: &Fault) -> Option<Excerpt> {
        self.in_text("error", &format!("{}: {}", fault.code, fault.message))
    }

    /// Keys and values are searched one by one, so that quotes and line breaks are found as they were sent, not as
    /// escapes.
    fn in_event(&self, event: &Json) -> Option<Excerpt> {
        let mut parts = event.members().filter(|(name, _)| !ENVELOPE.contains(&&**name));
        parts.find_map(|(_, part)| part.find_text(&mut |text| self.in_text("payload", text)))
    }

    fn in_text(&self, place: &'static str, text: &str) -> Option<Excerpt> {
        let lower = lowercase(text);
        let start = lower[..lower.find(&self.lowercase)?].chars().count();
        let (from, to) = (start.saturating_sub(CONTEXT_CHARS), start + self.lowercase.chars().count() + CONTEXT_CHARS);
        let shown: String = text.chars().take(to).skip(from).collect();
        let dots = |cut| if cut { "…" } else { "" };
        Some(Excerpt { place, text: format!("{}{shown}{}", dots(from > 0), dots(text.chars().nth(to).is_some())) })
    }
}

/// Converts text to lower case character for character, so that a position is the same in both texts.
fn lowercase(text: &str) -> String {
    if text.is_ascii() {
        return text.to_ascii_lowercase();
    }
    text.chars().map(|letter| letter.to_lowercase().next().unwrap_or(letter)).collect()
}
