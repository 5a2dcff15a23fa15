//! The part of a backup that comes from the control database. This is a stored format.

use runnel_db::{Connection, params};
use serde::{Deserialize, Serialize};
use ulid::Ulid;

use crate::control::now;
use crate::keyring::MasterKey;
use crate::limits::Settings;
use crate::{Cipher, Control, Error, NewTenant, Placement, Result};

/// A tenant's part of the control database. The tenant's key is encrypted with the master key, and API keys appear only
/// as digests.
#[derive(Clone, Serialize, Deserialize)]
pub struct Manifest {
    /// The tenant's name.
    pub name: String,
    id: Ulid,
    settings: Settings,
    suspended: bool,
    wrapped_key: Vec<u8>,
    keys: Vec<StoredKey>,
    routes: Vec<Ulid>,
}

#[derive(Clone, Serialize, Deserialize)]
struct StoredKey {
    name: String,
    digest: [u8; 32],
    roles: Vec<String>,
    created_at: i64,
}

impl Manifest {
    /// The ids by which URLs refer to the tenant: those of its routes, and its own.
    fn url_ids(&self) -> impl Iterator<Item = Ulid> {
        self.routes.iter().copied().chain([self.id])
    }
}

impl Control {
    /// Describes a tenant for a backup.
    pub fn manifest(&self, id: Ulid) -> Result<Manifest> {
        let mut connection = self.connection.lock();
        let mut keys = Vec::new();
        let select = "SELECT roles, name, digest, created_at FROM api_key WHERE tenant = ?";
        for mut row in connection.query(select, params![id])? {
            let roles = serde_json::from_str(&row.next::<String>()?)?;
            keys.push(StoredKey { roles, name: row.next()?, digest: row.next()?, created_at: row.next()? });
        }
        let routes = connection.query("SELECT id FROM route WHERE tenant = ?", params![id])?;
        let routes = routes.into_iter().map(|mut row| row.next()).collect::<Result<_, _>>()?;
        let cache = self.cache.read();
        let entry = cache.tenants.entry(id)?;
        let (tenant, wrapped_key) = (&entry.tenant, entry.wrapped_key.clone());
        let (name, settings, suspended) = (tenant.name.clone(), tenant.settings(), !tenant.is_active());
        Ok(Manifest { name, id, settings, suspended, wrapped_key, keys, routes })
    }

    /// Whether restoring into `target` would make a second tenant with the same URLs.
    pub fn is_copy(&self, manifest: &Manifest, target: Ulid) -> bool {
        manifest.url_ids().any(|id| self.resolve_tenant_id(id).is_some_and(|tenant| tenant != target))
    }

    /// Returns the ciphers that a backup's secrets may be encrypted with. `old_master_key` is the master key of the
    /// server that made the backup.
    pub fn ciphers_for(&self, manifest: &Manifest, old_master_key: Option<&str>) -> Vec<Cipher> {
        let masters =
            old_master_key.and_then(MasterKey::from_text).into_iter().chain([self.cache.read().master.clone()]);
        let keys = masters.filter_map(|master| master.unwrap(manifest.id, &manifest.wrapped_key).ok());
        // If the tenant still exists here, its key is unchanged even if the master key has been rotated since.
        keys.map(Cipher::new).chain(self.cipher(manifest.id).ok()).collect()
    }

    /// Copies the settings, API keys and routes of a backup to the existing tenant that it was restored into.
    ///
    /// A tenant that is restored from its own backup keeps its present keys and limits, so that no revoked key returns.
    /// Any other tenant gets the settings if it has the backup's name, and the routes if no other tenant has them. It
    /// gets the keys only if it gets both.
    pub fn restore_manifest(&self, manifest: &Manifest, target: Ulid) -> Result<()> {
        if self.resolve_tenant_id(manifest.id) == Some(target) {
            return Ok(());
        }
        let gets_settings = self.require(target)?.name == manifest.name;
        let mut connection = self.connection.lock();
        connection.transaction(|connection| self.write_manifest(connection, manifest, target, gets_settings))?;
        self.load_changes(&mut connection)
    }

    /// Creates a tenant from a backup that has been loaded into `database`. It is one transaction, so the tenant either
    /// exists whole or not at all. The tenant gets the backup's settings, and its keys and routes unless it is a copy.
    pub fn add_restored_tenant(
        &self,
        new: &NewTenant,
        database: &Placement,
        schema_version: u32,
        manifest: &Manifest,
    ) -> Result<()> {
        let mut connection = self.connection.lock();
        let master = self.cache.read().master.clone();
        connection.transaction(|connection| {
            master.verify(connection)?;
            let insert =
                "INSERT INTO tenant (id, name, wrapped_key, settings, placement, schema_version, wake_at, created_at)
                          VALUES (?, ?, ?, ?, ?, ?, 0, ?) ON CONFLICT DO NOTHING";
            let (settings, placement) = (serde_json::to_string(&manifest.settings)?, serde_json::to_string(database)?);
            let wrapped_key = master.wrap(new.id, new.key)?;
            let values = params![new.id, &new.name, wrapped_key, settings, placement, schema_version, now()];
            if connection.execute(insert, values)? == 0 {
                let message = format!("the tenant `{}` was created meanwhile; restore again to replace it", new.name);
                return Err(Error::AlreadyExists(message));
            }
            if !database.cancel_deletion(connection)? {
                return Err(Error::Unavailable("the restore took more than a day and was given up; try again".into()));
            }
            self.write_manifest(connection, manifest, new.id, true)
        })?;
        self.load_changes(&mut connection)
    }

    fn write_manifest(
        &self,
        connection: &mut Connection,
        manifest: &Manifest,
        target: Ulid,
        gets_settings: bool,
    ) -> Result<()> {
        if gets_settings {
            let values = params![serde_json::to_string(&manifest.settings)?, manifest.suspended, target];
            connection.execute("UPDATE tenant SET settings = ?, suspended = max(suspended, ?) WHERE id = ?", values)?;
        }
        if self.is_copy(manifest, target) {
            return Ok(());
        }
        for key in manifest.keys.iter().filter(|_| gets_settings) {
            let roles = serde_json::to_string(&key.roles)?;
            let values = params![Ulid::generate(), target, &key.name, key.digest, roles, key.created_at];
            connection.execute("INSERT INTO api_key VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING", values)?;
        }
        for id in manifest.url_ids() {
            connection.execute("INSERT INTO route VALUES (?, ?) ON CONFLICT DO NOTHING", params![id, target])?;
        }
        Ok(())
    }
}
