//! Charges request bodies to the memory budget and to `--max-pending-bodies`, from their first bytes on.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use runnel_types::memory::{MemoryReservation, OutOfMemory};
use runnel_types::{Code, Fault};
use serde_json::json;

use crate::Result;

/// Bodies up to this size do not count towards `--max-pending-bodies`, so small requests get through however many large
/// ones are pending.
const FREE_BYTES: usize = 64 << 10;
/// A body up to this size is covered by the charge for its connection.
const UNCHARGED_BYTES: usize = 4 << 10;
/// How many times a body is in memory on its way to a run: as it arrives, decoded, and as a journal entry.
const COPIES: usize = 3;

/// Counts the bytes of large request bodies that are in memory, for the whole server or for one tenant.
#[derive(Clone, Default)]
pub(crate) struct InFlightBytes(Arc<AtomicUsize>);

/// The bytes that one request has reserved in the budget for large bodies. Dropping the permit releases them.
pub struct BodyPermit {
    memory: MemoryReservation,
    server: InFlightBytes,
    tenant: InFlightBytes,
    max_bytes: usize,
    bytes: usize,
}

impl BodyPermit {
    pub(super) fn new(
        memory: MemoryReservation,
        server: InFlightBytes,
        tenant: InFlightBytes,
        max_bytes: usize,
    ) -> Self {
        Self { memory, server, tenant, max_bytes, bytes: 0 }
    }

    /// Extends the permit to `bytes`, or refuses if the budget has no room. One tenant gets at most half of the budget,
    /// so that others always find some.
    pub fn grow_to(&mut self, bytes: usize) -> Result<()> {
        if bytes > UNCHARGED_BYTES && bytes * COPIES > self.memory.bytes() {
            self.memory.try_resize((bytes * COPIES).next_multiple_of(FREE_BYTES)).map_err(OutOfMemory::for_request)?;
        }
        if bytes <= FREE_BYTES.max(self.bytes) {
            return Ok(());
        }
        let more = bytes - std::mem::replace(&mut self.bytes, bytes);
        let [of_server, of_tenant] =
            [&self.server, &self.tenant].map(|held| held.0.fetch_add(more, Ordering::Relaxed) + more);
        // A body always fits while it is the only one, so that every allowed size can be sent.
        if of_server > self.max_bytes.max(bytes) || of_tenant > (self.max_bytes / 2).max(bytes) {
            self.memory.scope().account().reporter().refused("max_pending_bodies");
            let message =
                "too many large requests are in hand; try again shortly, or raise the server's --max-pending-bodies";
            let details = json!({ "limit": "max_pending_bodies", "max": self.max_bytes, "retry_after_sec": 1 });
            return Err(Fault::new(Code::LIMIT_EXCEEDED, message).with_details(details));
        }
        Ok(())
    }

    /// Gives the body's memory back, once its run has stored it or has taken over the charge for it.
    pub(crate) fn release_memory(&mut self) {
        self.memory.force_resize(0);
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
