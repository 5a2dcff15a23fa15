//! Finds the instance that holds a tenant, so that the server can forward a request to it.

use std::sync::Arc;
use std::time::Instant;

use runnel_control::{Control, Instance};
use ulid::Ulid;

use super::Host;
use crate::Result;

impl Host {
    /// Loads all that other instances have changed in the control database up to now. Concurrent callers share one
    /// read.
    pub async fn refresh(&self) -> Result<()> {
        if self.control().lease_time().is_none() {
            return Ok(());
        }
        let asked = Instant::now();
        let mut last = self.last_refresh.lock().await;
        match &*last {
            Some((started, outcome)) if *started > asked => outcome.clone(),
            _ => last.insert((Instant::now(), self.with_control(Control::refresh).await)).1.clone(),
        }
    }

    /// The other instance that holds a tenant's lease, as of the last refresh.
    pub fn holder_of(&self, id: Ulid) -> Option<Instance> {
        self.control().other_holder(&*self.control().tenant_by_id(id)?)
    }

    /// The other instance that holds a tenant's lease. If there is none, this instance takes the lease and opens the
    /// tenant.
    pub async fn take_or_find(self: &Arc<Self>, id: Ulid) -> Option<Instance> {
        if self.is_open(id) {
            return None;
        }
        // Errors are ignored here, because the request's handler will meet them again and report them.
        if !self.control().holds_lease() {
            let _ = self.refresh().await;
        }
        if self.holder_of(id).is_none() && self.tenant_for_operator(id).await.is_err() {
            // The instance that has the tenant's database file may have come back just now.
            let _ = self.refresh().await;
        }
        self.holder_of(id)
    }
}
