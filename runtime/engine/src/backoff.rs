//! How long to pause before another attempt.

use runnel_flow::Retry;
use runnel_types::{Fault, Step};

/// A node's own wish is followed up to here, a year, which keeps the sum with any time in range.
const MAX_RETRY_AFTER_MS: u64 = 365 * 86_400_000;

/// The pause in milliseconds after `step` failed, or `None` if that was the last attempt.
///
/// The pause doubles with each attempt, and jitter adds up to a quarter. Near the cap the jitter goes downwards
/// instead, so that runs which failed together still spread out.
pub(crate) fn pause(retry: &Retry, step: &Step, error: &Fault, retry_after_ms: Option<u64>, seed: u64) -> Option<i64> {
    if step.attempt >= retry.attempts || !(retry.on.is_empty() || retry.on.contains(&error.code)) {
        return None;
    }
    let nominal = retry.backoff_ms.saturating_mul(2i64.saturating_pow(step.attempt - 1));
    let longest = nominal.saturating_add(nominal / 4).min(retry.max_backoff_ms);
    let jitter = scramble(seed, step) % (longest.unsigned_abs() / 5 + 1);
    Some((longest - jitter as i64).max(retry_after_ms.unwrap_or(0).min(MAX_RETRY_AFTER_MS) as i64))
}

/// Written out because the standard hashers may change between releases, and a replayed run must pause as it did.
fn scramble(seed: u64, step: &Step) -> u64 {
    let words = step.node.bytes().map(u32::from).chain(step.path.iter().copied()).chain([step.attempt]);
    words.fold(seed, |hash, word| {
        let mixed = (hash ^ u64::from(word)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        mixed ^ (mixed >> 32)
    })
}
