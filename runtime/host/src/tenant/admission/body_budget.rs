//! Bounds the memory that large requests take, from their first bytes until their runs end or park.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use runnel_types::{Code, Fault};
use serde_json::json;

use crate::Result;

/// Bodies up to this size are not charged, so small requests get through however many large ones there are. The limits
/// on connections and runs bound their number.
const FREE_BYTES: usize = 64 << 10;

/// Counts the bytes of large request bodies that are in memory, for the whole server or for one tenant.
#[derive(Clone, Default)]
pub(crate) struct InFlightBytes(Arc<AtomicUsize>);

/// The bytes that one request has reserved in the budget for large bodies. Dropping the permit releases them.
pub struct BodyPermit {
    server: InFlightBytes,
    tenant: InFlightBytes,
    max_bytes: usize,
    bytes: usize,
}

impl BodyPermit {
    pub(super) fn new(server: InFlightBytes, tenant: InFlightBytes, max_bytes: usize) -> Self {
        Self { server, tenant, max_bytes, bytes: 0 }
    }

    /// Extends the permit to `bytes`, or refuses if the budget has no room. One tenant gets at most half of the budget,
    /// so that others always find some.
    pub fn grow_to(&mut self, bytes: usize) -> Result<()> {
        if bytes <= FREE_BYTES.max(self.bytes) {
            return Ok(());
        }
        let more = bytes - std::mem::replace(&mut self.bytes, bytes);
        let [of_server, of_tenant] =
            [&self.server, &self.tenant].map(|held| held.0.fetch_add(more, Ordering::Relaxed) + more);
        // A body always fits while it is the only one, so that every allowed size can be sent.
        if of_server > self.max_bytes.max(bytes) || of_tenant > (self.max_bytes / 2).max(bytes) {
            let message =
                "too many large requests are in hand; try again shortly, or raise the server's --max-pending-bodies";
            let details = json!({ "limit": "max_pending_bodies", "max": self.max_bytes, "retry_after_sec": 1 });
            return Err(Fault::new(Code::LIMIT_EXCEEDED, message).with_details(details));
        }
        Ok(())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.bytes == 0
    }
}

impl Drop for BodyPermit {
    fn drop(&mut self) {
        if !self.is_empty() {
            self.server.0.fetch_sub(self.bytes, Ordering::Relaxed);
            self.tenant.0.fetch_sub(self.bytes, Ordering::Relaxed);
        }
    }
}
