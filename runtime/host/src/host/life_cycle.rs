//! What an operator does to a tenant as a whole.

use std::sync::Arc;
use std::time::{Duration, Instant};

use runnel_control::{Control, Tenant as Record};
use runnel_storage::backup::{self, Condition};
use ulid::Ulid;

use super::{Host, interrupted};
use crate::Result;

/// How a tenant's database is doing.
pub struct Health {
    /// What it holds, or why that cannot be told.
    pub condition: Result<Condition>,
    /// How long it took to find out.
    pub latency: Duration,
}

impl Host {
    /// Makes a tenant, and its database if that is remote. If making the database fails, calling again finishes it.
    pub async fn create_tenant(&self, name: String) -> Result<Arc<Record>> {
        self.with_control(move |control| {
            let unfinished = control.tenant(&name).filter(|old| old.placement.is_pending() && old.is_active());
            let tenant = unfinished.map_or_else(|| control.create_tenant(&name), Ok)?;
            control.locate(tenant.id).map(|_| tenant)
        })
        .await
    }

    /// Deletes a tenant recoverably. Its runs stop where they are, and go on if it is resumed.
    pub async fn delete_tenant(self: &Arc<Self>, id: Ulid) -> Result<Arc<Record>> {
        let host = self.clone();
        let whole = async move {
            let door = host.seats.door(id).lock_owned().await;
            let record = host.with_control(move |control| control.delete(id)).await?;
            host.close(id, &door).await;
            Ok(record)
        };
        tokio::spawn(whole).await.map_err(interrupted)?
    }

    /// Destroys a deleted tenant for good.
    pub async fn purge_tenant(&self, id: Ulid) -> Result<()> {
        self.with_control(move |control| control.purge(id)).await?;
        self.destroy_leftovers().await;
        Ok(())
    }

    pub(super) async fn destroy_leftovers(&self) {
        if let Err(error) = self.with_control(Control::destroy_leftovers).await {
            tracing::warn!(%error, "a database that is no longer used cannot be destroyed yet");
        }
    }

    /// Brings a tenant's database to this release's schema, as its next use would.
    pub async fn migrate_tenant(self: &Arc<Self>, id: Ulid) -> Result<Arc<Record>> {
        self.tenant_for_operator(id).await?;
        self.record(id)
    }

    /// Looks at a tenant's database without opening the tenant. With `thorough` it reads every page.
    pub async fn health(&self, id: Ulid, thorough: bool) -> Health {
        let started = Instant::now();
        let examined = async {
            let location = self.with_control(move |control| control.locate(id)).await?;
            super::blocking(move || backup::examine(&location, thorough)).await
        };
        Health { condition: examined.await, latency: started.elapsed() }
    }
}
