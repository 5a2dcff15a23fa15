//! Routes, which map the id in a trigger's URL to the tenant that owns the trigger.

use runnel_db::params;
use ulid::Ulid;

use crate::{Control, Error, Result};

impl Control {
    /// Routes these triggers to a tenant. A route that the tenant already has is not written again, and a trigger of
    /// another tenant is refused.
    pub fn add_routes(&self, tenant: Ulid, triggers: &[Ulid]) -> Result<()> {
        let mut connection = self.connection.lock();
        self.cache.read().tenants.entry(tenant)?;
        let mut new = Vec::new();
        for &trigger in triggers {
            match self.route(trigger) {
                None => new.push(trigger),
                Some(owner) if owner == tenant => {}
                Some(_) => {
                    return Err(Error::AlreadyExists(format!("the trigger {trigger} belongs to another tenant")));
                }
            }
        }
        connection.transaction(|connection| {
            let insert = "INSERT INTO route VALUES (?, ?) ON CONFLICT DO NOTHING";
            new.iter().try_for_each(|trigger| connection.execute(insert, params![trigger, tenant]).map(drop))
        })?;
        self.cache.write().routes.extend(new.into_iter().map(|trigger| (trigger, tenant)));
        Ok(())
    }

    /// Removes the routes of these triggers. Unknown triggers are ignored.
    pub fn remove_routes(&self, triggers: &[Ulid]) -> Result<()> {
        let mut connection = self.connection.lock();
        connection.transaction(|connection| {
            let delete = "DELETE FROM route WHERE id = ?";
            triggers.iter().try_for_each(|trigger| connection.execute(delete, params![trigger]).map(drop))
        })?;
        let routes = &mut self.cache.write().routes;
        for trigger in triggers {
            routes.remove(trigger);
        }
        Ok(())
    }

    /// Finds in the cache the tenant that owns a trigger.
    pub fn route(&self, trigger: Ulid) -> Option<Ulid> {
        self.cache.read().routes.get(&trigger).copied()
    }

    /// Finds in the cache the tenant that has this id, or that had it before being restored from a backup.
    pub fn resolve_tenant_id(&self, id: Ulid) -> Option<Ulid> {
        self.tenant_by_id(id).map(|tenant| tenant.id).or_else(|| self.route(id))
    }
}
