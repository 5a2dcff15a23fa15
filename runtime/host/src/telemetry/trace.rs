//! Gives a run its W3C trace context. That is derived from the run's id and event, so it is the same after a restart.

use runnel_storage::journal::Start;
use runnel_types::Step;
use sha2::{Digest, Sha256};

/// The length of `tracestate` that W3C Trace Context asks every service to propagate.
pub(crate) const MAX_STATE_BYTES: usize = 512;
const SAMPLED: u8 = 1;

pub(super) struct Trace {
    pub id: u128,
    /// The span that caused the run.
    pub parent: Option<u64>,
    flags: u8,
    state: Option<String>,
}

impl Trace {
    /// The trace that the `traceparent` header of the run's event names, if there is a valid one.
    pub(super) fn from_event(start: &Start) -> Option<Self> {
        let headers = start.trigger.get("headers")?;
        let (id, parent, flags) = parse(&headers.get("traceparent")?.as_str()?)?;
        let state =
            headers.field("tracestate").as_str().filter(|state| state.len() <= MAX_STATE_BYTES).map(String::from);
        Some(Self { id, parent: Some(parent), flags, state })
    }

    /// The trace of the run's event, or else a new trace with the run's own id.
    pub(super) fn of(start: &Start) -> Self {
        Self::from_event(start).unwrap_or(Self { id: start.id.into(), parent: None, flags: SAMPLED, state: None })
    }

    pub(super) fn is_sampled(&self) -> bool {
        self.flags & SAMPLED != 0
    }

    /// The headers that make a request a child of `span`.
    pub(super) fn headers(&self, span: u64) -> Vec<(&'static str, String)> {
        let parent = ("traceparent", format!("00-{:032x}-{span:016x}-{:02x}", self.id, self.flags));
        [parent].into_iter().chain(self.state.clone().map(|state| ("tracestate", state))).collect()
    }
}

/// The id of a run's span, or of the span of one of its steps.
pub(super) fn span_id(start: &Start, step: Option<&Step>) -> u64 {
    let mut hash = Sha256::new_with_prefix(start.id.to_bytes());
    if let Some(Step { node, path, attempt, turn }) = step {
        hash.update(format!("{node}/{path:?}/{attempt}/{turn}"));
    }
    hash.finalize().iter().take(8).fold(0, |id, byte| id << 8 | u64::from(*byte)).max(1)
}

/// Reads the trace id, the parent's id and the flags. An invalid header is ignored, as the standard requires.
pub(crate) fn parse(header: &str) -> Option<(u128, u64, u8)> {
    let mut fields = header.trim().split('-');
    let mut number = |digits: usize| {
        let is_hex = |field: &&str| field.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
        u128::from_str_radix(fields.next().filter(|field| field.len() == digits).filter(is_hex)?, 16).ok()
    };
    let (version, id, parent, flags) = (number(2)?, number(32)?, number(16)?, number(2)?);
    // Later versions may add fields.
    let has_valid_length = version > 0 || fields.next().is_none();
    (has_valid_length && version != 0xff && id != 0 && parent != 0).then_some((id, parent as u64, flags as u8))
}
