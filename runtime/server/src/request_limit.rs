//! Divides the server's connections fairly among the tenants whose requests and streams occupy them.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use runnel_types::{Code, Fault};
use serde_json::json;
use ulid::Ulid;

/// The name under which refusals and waits are reported.
pub(crate) const LIMIT: &str = "max_connections";

/// What a request is for. A tenant's kinds of request have separate shares, so that a flood on its webhooks does not lock
/// its admins out, and a key that holds many streams can still be revoked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum RequestKind {
    /// A webhook, a chat service's callback or a resume link.
    Event,
    /// An API call on the tenant's data.
    Data,
    /// An API call on the tenant's keys or its record.
    Record,
}

type Holder = (Ulid, RequestKind);

/// Counts the requests in progress. The dispatcher asks it for a permit as soon as it knows a request's tenant.
pub(crate) struct RequestLimiter {
    connections: usize,
    counts: Mutex<Counts>,
}

#[derive(Default)]
struct Counts {
    total: usize,
    by_holder: HashMap<Holder, usize>,
}

/// Counts one request until its response has been sent.
pub(crate) struct RequestPermit {
    limiter: Arc<RequestLimiter>,
    holder: Holder,
}

impl RequestLimiter {
    pub(crate) fn new(connections: usize) -> Arc<Self> {
        Arc::new(Self { connections, counts: Mutex::default() })
    }

    pub(crate) fn acquire(self: &Arc<Self>, tenant: Ulid, kind: RequestKind) -> Result<RequestPermit, Fault> {
        let mut counts = self.counts.lock();
        let held = counts.by_holder.get(&(tenant, kind)).copied().unwrap_or(0);
        if !self.has_room(held, counts.total) {
            let message = format!(
                "the tenant has {held} requests and streams open, which is its share of the server's connections; \
                 close some, or raise the server's --max-connections"
            );
            let details = json!({ "limit": LIMIT, "max": self.connections, "retry_after_sec": 1 });
            return Err(Fault::new(Code::LIMIT_EXCEEDED, message).with_details(details));
        }
        counts.total += 1;
        counts.by_holder.insert((tenant, kind), held + 1);
        Ok(RequestPermit { limiter: self.clone(), holder: (tenant, kind) })
    }

    /// One in 64 connections is never given to tenants, so that probes get through. An eighth is kept for holders of at
    /// most one in 256. Of the rest, a holder may take three quarters of what the others have left.
    fn has_room(&self, held: usize, total: usize) -> bool {
        let free = self.connections.saturating_sub(total);
        if held <= self.connections / 256 {
            free > self.connections / 64
        } else {
            held < 3 * free.saturating_sub(self.connections / 8)
        }
    }
}

impl Drop for RequestPermit {
    fn drop(&mut self) {
        let mut counts = self.limiter.counts.lock();
        counts.total -= 1;
        match counts.by_holder.get_mut(&self.holder) {
            Some(held @ 2..) => *held -= 1,
            _ => drop(counts.by_holder.remove(&self.holder)),
        }
    }
}
