//! Which tenant a trigger's URL belongs to.

use runnel_db::params;
use ulid::Ulid;

use crate::{Control, Error, Result};

impl Control {
    /// Sends these triggers to a tenant. Routes that it already has cost no write; another tenant's are refused.
    pub fn add_routes(&self, tenant: Ulid, triggers: &[Ulid]) -> Result<()> {
        let mut connection = self.connection.lock();
        self.memory.read().tenants.entry(tenant)?;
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
        self.memory.write().routes.extend(new.into_iter().map(|trigger| (trigger, tenant)));
        Ok(())
    }

    /// Forgets these triggers. Unknown ones are ignored.
    pub fn remove_routes(&self, triggers: &[Ulid]) -> Result<()> {
        let mut connection = self.connection.lock();
        connection.transaction(|connection| {
            let delete = "DELETE FROM route WHERE id = ?";
            triggers.iter().try_for_each(|trigger| connection.execute(delete, params![trigger]).map(drop))
        })?;
        let routes = &mut self.memory.write().routes;
        for trigger in triggers {
            routes.remove(trigger);
        }
        Ok(())
    }

    /// The tenant of a trigger, from memory.
    pub fn route(&self, trigger: Ulid) -> Option<Ulid> {
        self.memory.read().routes.get(&trigger).copied()
    }

    /// The tenant that has this id, or had it before it was restored; from memory.
    pub fn addressee(&self, id: Ulid) -> Option<Ulid> {
        self.tenant_by_id(id).map(|tenant| tenant.id).or_else(|| self.route(id))
    }
}
