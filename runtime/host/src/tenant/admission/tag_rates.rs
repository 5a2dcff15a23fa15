//! Keeps the requests to a tag within the tag's rate limit.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use runnel_storage::tags::{Binding, RateLimit};
use runnel_types::{Code, Fault, Timestamp};
use serde_json::json;

use crate::Result;

/// The token buckets of the tags that have a rate limit, by flow and tag.
#[derive(Default)]
pub(crate) struct TagRates(Mutex<HashMap<[Arc<str>; 2], Bucket>>);

/// A token bucket that holds at most the requests of one period.
struct Bucket {
    limit: RateLimit,
    tokens: f64,
    filled_at: Timestamp,
}

impl TagRates {
    /// Counts a request against the limits of all these tags, or of none if one of them refuses it.
    pub(crate) fn admit(&self, bindings: &[&Binding], now: Timestamp) -> Result<()> {
        for (admitted, binding) in bindings.iter().enumerate() {
            self.admit_one(binding, now).inspect_err(|_| self.refund(&bindings[..admitted]))?;
        }
        Ok(())
    }

    /// Takes a request out of the counts again, because it turned out to repeat an earlier one.
    pub(crate) fn refund(&self, bindings: &[&Binding]) {
        for binding in bindings.iter().filter(|binding| binding.rate_limit.is_some()) {
            if let Some(bucket) = self.0.lock().get_mut(&[binding.flow.clone(), binding.tag.clone()]) {
                bucket.tokens += 1.0;
            }
        }
    }

    fn admit_one(&self, binding: &Binding, now: Timestamp) -> Result<()> {
        let Some(limit) = binding.rate_limit else { return Ok(()) };
        let (mut buckets, full) = (self.0.lock(), || Bucket { limit, tokens: limit.count.into(), filled_at: now });
        let bucket = buckets.entry([binding.flow.clone(), binding.tag.clone()]).or_insert_with(full);
        if bucket.limit != limit {
            *bucket = full();
        }
        bucket.take(now).map_err(|seconds| {
            let Binding { flow, tag, .. } = binding;
            let message = format!(
                "tag `{tag}` takes {limit} requests; try again later, or raise that with `runnel tag update {flow} {tag} --rate-limit`"
            );
            let details = json!({ "limit": "rate_limit", "max": limit.count, "retry_after_sec": seconds });
            Fault::new(Code::LIMIT_EXCEEDED, message).with_details(details)
        })
    }
}

impl Bucket {
    /// Takes a token, or tells in how many seconds there is one.
    fn take(&mut self, now: Timestamp) -> Result<(), i64> {
        let (count, period_ms) = (f64::from(self.limit.count), self.limit.period_ms as f64);
        self.tokens = count.min(self.tokens + (now - self.filled_at).max(0) as f64 * count / period_ms);
        self.filled_at = now;
        if self.tokens < 1.0 {
            return Err(((1.0 - self.tokens) * period_ms / count / 1000.0).ceil() as i64);
        }
        self.tokens -= 1.0;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_refills_evenly_up_to_one_period() {
        let mut bucket = Bucket { limit: "2/m".parse().unwrap(), tokens: 2.0, filled_at: 0 };
        let outcomes = [0, 0, 0, 15_000, 30_000, 900_000, 900_000, 900_000].map(|now| bucket.take(now));
        assert_eq!(outcomes, [Ok(()), Ok(()), Err(30), Err(15), Ok(()), Ok(()), Ok(()), Err(30)]);
    }
}
