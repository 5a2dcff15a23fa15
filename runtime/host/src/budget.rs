//! Bounds the memory that large requests take, from their first bytes until their runs end or park.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use runnel_types::{Code, Fault};
use serde_json::json;

use crate::{Result, Tenant};

/// Requests up to this size are bounded by their number alone, and so get through however many large ones there are.
const FREE_BYTES: usize = 64 << 10;

/// The bytes in hand, of the server or of one tenant.
#[derive(Clone, Default)]
pub(crate) struct InHand(Arc<AtomicUsize>);

/// A request's part of the budget, given back when dropped.
pub struct Share {
    server: InHand,
    tenant: InHand,
    max_bytes: usize,
    bytes: usize,
}

impl Tenant {
    /// An empty share, for a body that is about to be read.
    pub fn body_share(&self) -> Share {
        let (server, tenant) = (self.host.bodies.clone(), self.bodies.clone());
        Share { server, tenant, max_bytes: self.host.limits().max_pending_bytes, bytes: 0 }
    }
}

impl Share {
    /// Makes the share cover `bytes`, unless there is no room. One tenant gets at most half, so others always find some.
    pub fn grow_to(&mut self, bytes: usize) -> Result<()> {
        if bytes <= FREE_BYTES.max(self.bytes) {
            return Ok(());
        }
        let more = bytes - std::mem::replace(&mut self.bytes, bytes);
        let [of_server, of_tenant] =
            [&self.server, &self.tenant].map(|held| held.0.fetch_add(more, Ordering::Relaxed) + more);
        // A body that is alone always fits, so that any allowed size can be sent.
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

impl Drop for Share {
    fn drop(&mut self) {
        if !self.is_empty() {
            self.server.0.fetch_sub(self.bytes, Ordering::Relaxed);
            self.tenant.0.fetch_sub(self.bytes, Ordering::Relaxed);
        }
    }
}
