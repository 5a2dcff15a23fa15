//! The tenants.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use ulid::Ulid;

use crate::cipher::random;
use crate::control::now;
use crate::db::{Connection, Location, params};
use crate::limits::Settings;
use crate::{Control, Error, Limits, Result};

/// The tenant that the first start makes. It has no quotas.
pub const DEFAULT_TENANT: &str = "default";

/// The length of a DNS label.
const MAX_NAME_CHARS: usize = 63;

/// A tenant as it was when it was looked up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tenant {
    /// Never changes, and names the database.
    pub id: Ulid,
    /// Needs no escaping in a URL or a header.
    pub name: String,
    /// Its quotas.
    pub limits: Limits,
    /// If not empty, the only hosts that it may call.
    pub egress_allow: Vec<String>,
    /// Hosts that it may not call.
    pub egress_deny: Vec<String>,
    /// When its database must be opened although no event has come, in milliseconds since 1970.
    pub wake_at: Option<i64>,
    /// In milliseconds since 1970.
    pub created_at: i64,
}

pub(crate) struct Entry {
    tenant: Arc<Tenant>,
    pub wrapped_key: Vec<u8>,
}

#[derive(Default)]
pub(crate) struct Tenants {
    by_id: HashMap<Ulid, Entry>,
    by_name: BTreeMap<String, Ulid>,
}

impl Tenants {
    pub(crate) fn load(connection: &mut Connection) -> Result<Self> {
        let mut tenants = Self::default();
        let select = "SELECT settings, id, name, wake_at, created_at, wrapped_key FROM tenant";
        for mut row in connection.query(select, params![])? {
            let Settings { limits, egress_allow, egress_deny } = serde_json::from_str(&row.next::<String>()?)?;
            let (id, name, wake_at, created_at) = (row.next()?, row.next()?, row.next()?, row.next()?);
            tenants.insert(Tenant { id, name, limits, egress_allow, egress_deny, wake_at, created_at }, row.next()?);
        }
        Ok(tenants)
    }

    pub(crate) fn entry(&self, id: Ulid) -> Result<&Entry> {
        self.by_id.get(&id).ok_or_else(|| Error::NotFound(format!("there is no tenant with the id {id}")))
    }

    pub(crate) fn replace_keys(&mut self, wrapped_keys: Vec<(Ulid, Vec<u8>)>) {
        for (id, wrapped_key) in wrapped_keys {
            self.by_id.entry(id).and_modify(|entry| entry.wrapped_key = wrapped_key);
        }
    }

    fn get(&self, id: &Ulid) -> Option<Arc<Tenant>> {
        self.by_id.get(id).map(|entry| entry.tenant.clone())
    }

    fn insert(&mut self, tenant: Tenant, wrapped_key: Vec<u8>) -> Arc<Tenant> {
        let tenant = Arc::new(tenant);
        self.by_name.insert(tenant.name.clone(), tenant.id);
        self.by_id.insert(tenant.id, Entry { tenant: tenant.clone(), wrapped_key });
        tenant
    }

    fn replace(&mut self, tenant: Tenant) -> Arc<Tenant> {
        let tenant = Arc::new(tenant);
        self.by_id.entry(tenant.id).and_modify(|entry| entry.tenant = tenant.clone());
        tenant
    }
}

impl Control {
    /// Makes a tenant with the standard limits. Its database is created when it is first opened.
    pub fn create_tenant(&self, name: &str) -> Result<Arc<Tenant>> {
        let allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-' || c == '_';
        if !name.starts_with(|c: char| c.is_ascii_alphanumeric())
            || name.len() > MAX_NAME_CHARS
            || !name.chars().all(allowed)
        {
            return Err(Error::Invalid(format!(
                "`{name:.80}` cannot name a tenant: use 1 to {MAX_NAME_CHARS} lower-case letters, digits, `-` and `_`, \
                 starting with a letter or a digit"
            )));
        }
        self.add_tenant(name, Limits::STANDARD)
    }

    pub(crate) fn add_tenant(&self, name: &str, limits: Limits) -> Result<Arc<Tenant>> {
        let mut connection = self.connection.lock();
        if self.tenant(name).is_some() {
            return Err(Error::AlreadyExists(format!("the tenant `{name}` exists already; choose another name")));
        }
        let (id, created_at) = (Ulid::generate(), now());
        let master = self.memory.read().master.clone();
        master.confirm(&mut connection)?;
        let wrapped_key = master.wrap(id, random()?)?;
        let settings = serde_json::to_string(&Settings { limits, ..Settings::default() })?;
        connection.execute(
            "INSERT INTO tenant (id, name, wrapped_key, settings, created_at) VALUES (?, ?, ?, ?, ?)",
            params![id, name, &wrapped_key, settings, created_at],
        )?;
        let (egress_allow, egress_deny) = Default::default();
        let tenant = Tenant { id, name: name.into(), limits, egress_allow, egress_deny, wake_at: None, created_at };
        Ok(self.memory.write().tenants.insert(tenant, wrapped_key))
    }

    /// Finds a tenant by name, from memory.
    pub fn tenant(&self, name: &str) -> Option<Arc<Tenant>> {
        let tenants = &self.memory.read().tenants;
        tenants.get(tenants.by_name.get(name)?)
    }

    /// Finds a tenant by id, from memory.
    pub fn tenant_by_id(&self, id: Ulid) -> Option<Arc<Tenant>> {
        self.memory.read().tenants.get(&id)
    }

    /// All tenants in order of name, from memory.
    pub fn tenants(&self) -> Vec<Arc<Tenant>> {
        let tenants = &self.memory.read().tenants;
        tenants.by_name.values().filter_map(|id| tenants.get(id)).collect()
    }

    /// Sets limits by their public names, all or none. `egress_allow` and `egress_deny` take lists with commas.
    pub fn set_limits(&self, name: &str, changes: &[(String, String)]) -> Result<Arc<Tenant>> {
        let mut connection = self.connection.lock();
        let missing = || Error::NotFound(format!("there is no tenant `{name}`; `runnel tenant list` shows them"));
        let old = Arc::unwrap_or_clone(self.tenant(name).ok_or_else(missing)?);
        let mut settings =
            Settings { limits: old.limits, egress_allow: old.egress_allow, egress_deny: old.egress_deny };
        changes.iter().try_for_each(|(name, value)| settings.set(name.trim(), value))?;
        connection.execute(
            "UPDATE tenant SET settings = ? WHERE id = ?",
            params![serde_json::to_string(&settings)?, old.id],
        )?;
        let Settings { limits, egress_allow, egress_deny } = settings;
        Ok(self.memory.write().tenants.replace(Tenant { limits, egress_allow, egress_deny, ..old }))
    }

    /// Records when the tenant's database must next be opened. Setting the same time again writes nothing.
    pub fn set_wake_at(&self, id: Ulid, wake_at: Option<i64>) -> Result<()> {
        let mut connection = self.connection.lock();
        let old = self.memory.read().tenants.entry(id)?.tenant.clone();
        if old.wake_at != wake_at {
            connection.execute("UPDATE tenant SET wake_at = ? WHERE id = ?", params![wake_at, id])?;
            self.memory.write().tenants.replace(Tenant { wake_at, ..Arc::unwrap_or_clone(old) });
        }
        Ok(())
    }

    /// The file of a tenant's pipe log, which is on this machine wherever the database is. Its folder may not exist.
    pub fn pipe_log(&self, tenant: Ulid) -> std::path::PathBuf {
        self.folder.path("pipes").join(format!("{tenant}.wal"))
    }

    /// Where a tenant's database is.
    pub fn location(&self, tenant: &Tenant) -> Location {
        Location::File(self.folder.tenant_database(tenant.id))
    }
}
