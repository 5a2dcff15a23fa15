//! Creating, deleting, migrating and checking tenants. [`crate::api::tenants`] checks the key first.

use std::sync::Arc;
use std::time::{Duration, Instant};

use runnel_control::{Control, Tenant as Record};
use runnel_db::ThreadLimit;
use runnel_storage::backup;
use ulid::Ulid;

use super::{Host, task_failed};
use crate::Result;

/// The result of a health check of a tenant's database.
pub struct Health {
    /// Why the database cannot be used, or `None` if it is healthy.
    pub problem: Option<String>,
    /// The version of the database's schema, or 0 if it cannot be read.
    pub schema_version: u32,
    /// The size of the database, or 0 if it cannot be read.
    pub bytes: u64,
    /// How long the check took.
    pub latency: Duration,
}

impl Host {
    /// Creates a tenant, and its database if that is remote. If creating the database fails, calling again finishes the
    /// job.
    pub(crate) async fn create_tenant(&self, name: String, turso_group: Option<String>) -> Result<Arc<Record>> {
        if let Some(group) = turso_group.clone() {
            self.with_provider(ThreadLimit::default(), move |control| control.check_turso_group(&group)).await?;
        }
        let create = move |control: &Control| {
            let unfinished = control.tenant(&name).filter(|old| old.placement.is_pending() && old.is_active());
            let unfinished = unfinished.filter(|old| turso_group.is_none() || turso_group == old.placement.turso_group);
            unfinished.map_or_else(|| control.create_tenant(&name, turso_group), Ok)
        };
        let tenant = self.with_control(create).await?;
        let id = tenant.id;
        self.locate(id, move |control| control.locate(id)).await.map(|_| tenant)
    }

    /// Deletes a tenant recoverably. Its runs stop where they are, and go on if it is resumed.
    pub(crate) async fn delete_tenant(self: &Arc<Self>, id: Ulid) -> Result<Arc<Record>> {
        let host = self.clone();
        let task = async move {
            let guard = host.registry.lifecycle_lock(id).lock_owned().await;
            let record = host.with_control(move |control| control.delete(id)).await?;
            host.close(id, &guard).await;
            Ok(record)
        };
        tokio::spawn(task).await.map_err(task_failed)?
    }

    /// Destroys a deleted tenant for good.
    pub(crate) async fn purge_tenant(&self, id: Ulid) -> Result<()> {
        self.with_control(move |control| control.purge(id)).await?;
        self.destroy_leftovers().await;
        Ok(())
    }

    pub(super) async fn destroy_leftovers(&self) {
        if let Err(error) = self.with_provider(ThreadLimit::default(), Control::destroy_leftovers).await {
            tracing::warn!(%error, "a database that is no longer used cannot be destroyed yet");
        }
    }

    /// Brings a tenant's database to this release's schema, as its next use would.
    pub(crate) async fn migrate_tenant(self: &Arc<Self>, id: Ulid) -> Result<Arc<Record>> {
        self.tenant_for_operator(id).await?;
        self.record(id)
    }

    /// Why a tenant's database failed when it was last opened or written to, if it did.
    pub(crate) fn known_problem(&self, id: Ulid) -> Option<String> {
        match self.peek_tenant(id) {
            Some(open) => open
                .maintenance
                .is_unwritable()
                .then(|| "writes to the database fail; the server's log has the cause".to_owned()),
            None => self.record(id).ok()?.problem.clone(),
        }
    }

    /// Checks a tenant's database without opening the tenant. With `thorough` it reads every page.
    pub(crate) async fn health(&self, id: Ulid, thorough: bool) -> Health {
        let started = Instant::now();
        let examined = self.with_database(id, move |location| backup::inspect(location, thorough));
        let (condition, problem) = match examined.await {
            Ok(condition) => (condition, self.known_problem(id)),
            Err(fault) => (Default::default(), Some(fault.message)),
        };
        Health { problem, schema_version: condition.schema_version, bytes: condition.bytes, latency: started.elapsed() }
    }
}
