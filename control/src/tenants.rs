//! The records of tenants, and their life cycle from creation to purge.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use runnel_db::{Connection, Row, Value, params};
use ulid::Ulid;

use crate::cipher::random;
use crate::control::now;
use crate::limits::Settings;
use crate::{Cipher, Control, EntryPoints, Error, Limits, Placement, Result};

/// The tenant that is created at the first start. It has no quotas.
pub const DEFAULT_TENANT: &str = "default";

/// How long a deleted tenant can be brought back.
const RECOVERABLE_MS: i64 = 30 * 24 * 3_600_000;

/// A tenant's name may be as long as a DNS label.
const MAX_NAME_CHARS: usize = 63;

/// The columns that [`TenantEntry::read`] expects, in order.
pub(crate) const COLUMNS: &str = "settings, placement, wrapped_key, id, name, suspended, deleted_at, schema_version, \
                                  problem, wake_at, owner, fence, created_at, entry_points";

/// A snapshot of a tenant's record, as it was when it was looked up. Times are in milliseconds since 1970.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tenant {
    /// The id of the tenant, which never changes.
    pub id: Ulid,
    /// The name of the tenant, which needs no escaping in a URL or a header.
    pub name: String,
    /// The tenant's quotas.
    pub limits: Limits,
    /// If this list is not empty, the tenant may send requests only to these hosts.
    pub egress_allow: Vec<String>,
    /// The hosts that the tenant may not send requests to.
    pub egress_deny: Vec<String>,
    /// The role that a key of the tenant needs in order to change the tag `production`.
    pub production_role: Option<String>,
    /// Where the tenant's database is stored.
    pub placement: Placement,
    /// Whether the tenant is suspended, in which case its events and its own API keys are refused.
    pub suspended: bool,
    /// When the tenant was deleted, if it was.
    pub deleted_at: Option<i64>,
    /// The last migration that the tenant's database is known to have. It is 0 if the database was never opened.
    pub schema_version: u32,
    /// The error from the last attempt to open the tenant's database, if that attempt failed.
    pub problem: Option<String>,
    /// When the tenant must be opened even if no event arrives, for example because a timer is due.
    pub wake_at: Option<i64>,
    /// The instance that last acquired the tenant's lease and has not released it. That instance may be dead.
    pub owner: Option<Ulid>,
    /// The fencing token, which grows each time that the tenant's lease is acquired.
    pub fence: i64,
    /// When the tenant was created.
    pub created_at: i64,
    /// What callers without a key can reach, if the tenant is closed and that is known.
    pub(crate) entry_points: Option<EntryPoints>,
}

/// The identity of a tenant that is not in the control database yet.
///
/// A restore under a new name makes one, fills a database for it, and only then calls
/// [`Control::add_restored_tenant`]. So a tenant that is half restored never exists.
pub struct NewTenant {
    /// The id that the tenant will have.
    pub id: Ulid,
    pub(crate) name: String,
    pub(crate) key: [u8; 32],
}

impl NewTenant {
    /// Checks the form of the name, and makes up an id and a key.
    pub fn new(name: &str) -> Result<Self> {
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
        Ok(Self { id: Ulid::generate(), name: name.to_owned(), key: random()? })
    }

    /// The cipher for the tenant's secrets.
    pub fn cipher(&self) -> Cipher {
        Cipher::new(self.key)
    }
}

impl Tenant {
    /// Whether the tenant is neither suspended nor deleted.
    pub fn is_active(&self) -> bool {
        !self.suspended && self.deleted_at.is_none()
    }

    /// Whether some instance may be writing to the tenant's database. Acquiring a lease makes the tenant due at once.
    pub fn may_be_open(&self) -> bool {
        self.wake_at == Some(0)
    }

    /// The tenant's status as the API shows it: `active`, `suspended` or `deleted`.
    pub fn status(&self) -> &'static str {
        match (self.deleted_at, self.suspended) {
            (Some(_), _) => "deleted",
            (None, true) => "suspended",
            (None, false) => "active",
        }
    }

    /// When a deleted tenant is destroyed for good.
    pub fn purge_at(&self) -> Option<i64> {
        self.deleted_at.map(|deleted_at| deleted_at.saturating_add(RECOVERABLE_MS))
    }

    pub(crate) fn settings(&self) -> Settings {
        let Self { limits, egress_allow, egress_deny, production_role, .. } = self.clone();
        Settings { limits, egress_allow, egress_deny, production_role }
    }

    /// The tenant's key in [`Tenants::by_wake_time`], if it has a time to be opened at and is not deleted.
    fn wake_key(&self) -> Option<(i64, Ulid)> {
        self.wake_at.filter(|_| self.deleted_at.is_none()).map(|wake_at| (wake_at, self.id))
    }
}

/// A cached tenant, with its encryption key as wrapped by the master key.
pub(crate) struct TenantEntry {
    pub tenant: Arc<Tenant>,
    pub wrapped_key: Vec<u8>,
}

impl TenantEntry {
    pub(crate) fn read(row: &mut Row) -> Result<Self> {
        let Settings { limits, egress_allow, egress_deny, production_role } =
            serde_json::from_str(&row.next::<String>()?)?;
        let (placement, wrapped_key) = (serde_json::from_str(&row.next::<String>()?)?, row.next()?);
        let mut tenant = Tenant {
            limits,
            egress_allow,
            egress_deny,
            production_role,
            placement,
            id: row.next()?,
            name: row.next()?,
            suspended: row.next()?,
            deleted_at: row.next()?,
            schema_version: row.next()?,
            problem: row.next()?,
            wake_at: row.next()?,
            owner: row.next()?,
            fence: row.next()?,
            created_at: row.next()?,
            entry_points: None,
        };
        tenant.entry_points = EntryPoints::read(row.next()?, tenant.fence);
        Ok(Self { tenant: Arc::new(tenant), wrapped_key })
    }
}

/// The cached tenants, indexed by id, by name, and by the time at which they must be opened.
#[derive(Default)]
pub(crate) struct Tenants {
    by_id: HashMap<Ulid, TenantEntry>,
    by_name: BTreeMap<String, Ulid>,
    pub by_wake_time: BTreeSet<(i64, Ulid)>,
}

impl Tenants {
    pub(crate) fn entry(&self, id: Ulid) -> Result<&TenantEntry> {
        self.by_id.get(&id).ok_or_else(|| missing(id))
    }

    pub(crate) fn replace_keys(&mut self, wrapped_keys: Vec<(Ulid, Vec<u8>)>) {
        for (id, wrapped_key) in wrapped_keys {
            self.by_id.entry(id).and_modify(|entry| entry.wrapped_key = wrapped_key);
        }
    }

    pub(crate) fn get(&self, id: &Ulid) -> Option<Arc<Tenant>> {
        self.by_id.get(id).map(|entry| entry.tenant.clone())
    }

    pub(crate) fn put(&mut self, entry: TenantEntry) -> Arc<Tenant> {
        let tenant = entry.tenant.clone();
        self.remove(tenant.id);
        self.by_name.insert(tenant.name.clone(), tenant.id);
        self.by_wake_time.extend(tenant.wake_key());
        self.by_id.insert(tenant.id, entry);
        tenant
    }

    pub(crate) fn remove(&mut self, id: Ulid) {
        let Some(TenantEntry { tenant, .. }) = self.by_id.remove(&id) else { return };
        // The name may have passed to a newer tenant already.
        if self.by_name.get(&tenant.name) == Some(&id) {
            self.by_name.remove(&tenant.name);
        }
        if let Some(wake_key) = tenant.wake_key() {
            self.by_wake_time.remove(&wake_key);
        }
    }
}

impl Control {
    /// Creates a tenant with the standard limits. Its database is created only when it is first needed.
    /// With a group, the database goes there on Turso, whatever the default provider is.
    pub fn create_tenant(&self, name: &str, turso_group: Option<String>) -> Result<Arc<Tenant>> {
        self.add_tenant(&NewTenant::new(name)?, Limits::STANDARD, turso_group)
    }

    pub(crate) fn add_tenant(
        &self,
        new: &NewTenant,
        limits: Limits,
        turso_group: Option<String>,
    ) -> Result<Arc<Tenant>> {
        let mut connection = self.connection.lock();
        let (id, name) = (new.id, new.name.as_str());
        let master = self.cache.read().master.clone();
        master.verify(&mut connection)?;
        let settings = serde_json::to_string(&Settings { limits, ..Settings::default() })?;
        let provider = if turso_group.is_some() { crate::Provider::Turso } else { self.providers.default };
        let placement = serde_json::to_string(&self.new_placement(provider, turso_group, id))?;
        let insert = "INSERT INTO tenant (id, name, wrapped_key, settings, placement, created_at)
                      VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING";
        let values = params![id, name, master.wrap(id, new.key)?, settings, placement, now()];
        self.write_tenant(&mut connection, insert, values)?.ok_or_else(|| {
            Error::AlreadyExists(match self.tenant(name).and_then(|tenant| tenant.deleted_at) {
                None => format!("the tenant `{name}` exists already; choose another name"),
                Some(_) => format!(
                    "the name `{name}` belongs to a deleted tenant; `runnel tenant resume {name}` brings that back, \
                     and `runnel tenant purge {name}` frees the name"
                ),
            })
        })
    }

    /// Runs a statement that writes at most one tenant's row, and puts the new row in the cache.
    pub(crate) fn write_tenant(
        &self,
        connection: &mut Connection,
        statement: &str,
        values: Vec<Value>,
    ) -> Result<Option<Arc<Tenant>>> {
        let row = connection.query_one(&format!("{statement} RETURNING {COLUMNS}"), values)?;
        let entry = row.map(|mut row| TenantEntry::read(&mut row)).transpose()?;
        Ok(entry.map(|entry| self.cache.write().tenants.put(entry)))
    }

    pub(crate) fn update(&self, id: Ulid, assignments: &str, mut values: Vec<Value>) -> Result<Arc<Tenant>> {
        values.extend(params![id]);
        let update = format!("UPDATE tenant SET {assignments} WHERE id = ?");
        self.write_tenant(&mut self.connection.lock(), &update, values)?.ok_or_else(|| missing(id))
    }

    /// Finds a tenant by name in the cache. The result may be a deleted tenant.
    pub fn tenant(&self, name: &str) -> Option<Arc<Tenant>> {
        let tenants = &self.cache.read().tenants;
        tenants.get(tenants.by_name.get(name)?)
    }

    /// Finds a tenant by id in the cache. The result may be a deleted tenant.
    pub fn tenant_by_id(&self, id: Ulid) -> Option<Arc<Tenant>> {
        self.cache.read().tenants.get(&id)
    }

    /// Lists all tenants from the cache, in order of name.
    pub fn tenants(&self) -> Vec<Arc<Tenant>> {
        let tenants = &self.cache.read().tenants;
        tenants.by_name.values().filter_map(|id| tenants.get(id)).collect()
    }

    pub(crate) fn require(&self, id: Ulid) -> Result<Arc<Tenant>> {
        self.tenant_by_id(id).ok_or_else(|| missing(id))
    }

    /// Sets limits by their public names, atomically. `egress_allow` and `egress_deny` take comma-separated lists.
    pub fn set_limits(&self, name: &str, changes: &[(String, String)]) -> Result<Arc<Tenant>> {
        let unknown = || Error::NotFound(format!("there is no tenant `{name}`; `runnel tenant list` shows them"));
        let id = self.tenant(name).ok_or_else(unknown)?.id;
        let mut connection = self.connection.lock();
        // This is a compare-and-swap loop, because another instance may be changing other limits at the same time.
        loop {
            let row = connection.query_one("SELECT settings FROM tenant WHERE id = ?", params![id])?;
            let old: String = row.ok_or_else(unknown)?.next()?;
            let mut settings: Settings = serde_json::from_str(&old)?;
            changes.iter().try_for_each(|(name, value)| settings.set(name.trim(), value))?;
            let update = "UPDATE tenant SET settings = ? WHERE id = ? AND settings = ?";
            let values = params![serde_json::to_string(&settings)?, id, old];
            if let Some(tenant) = self.write_tenant(&mut connection, update, values)? {
                return Ok(tenant);
            }
        }
    }

    /// Suspends a tenant, so that its events and its own API keys are refused.
    pub fn suspend(&self, id: Ulid) -> Result<Arc<Tenant>> {
        self.update(id, "suspended = 1", params![])
    }

    /// Makes a suspended or deleted tenant active.
    pub fn resume(&self, id: Ulid) -> Result<Arc<Tenant>> {
        self.update(id, "suspended = 0, deleted_at = NULL", params![])
    }

    /// Deletes a tenant in a way that [`Self::resume`] undoes.
    pub fn delete(&self, id: Ulid) -> Result<Arc<Tenant>> {
        if self.require(id)?.name == DEFAULT_TENANT {
            return Err(Error::Invalid(format!("the tenant `{DEFAULT_TENANT}` cannot be deleted; suspend it instead")));
        }
        self.update(id, "deleted_at = coalesce(deleted_at, ?)", params![now()])
    }

    /// Removes a deleted tenant for good, with its keys and routes. Its database is listed for deletion.
    pub fn purge(&self, id: Ulid) -> Result<()> {
        let name = &self.require(id)?.name;
        let mut connection = self.connection.lock();
        connection.transaction(|connection| {
            let delete = "DELETE FROM tenant WHERE id = ? AND deleted_at IS NOT NULL RETURNING placement";
            let mut row = connection.query_one(delete, params![id])?.ok_or_else(|| {
                Error::Invalid(format!("only a deleted tenant is purged; run `runnel tenant delete {name}` first"))
            })?;
            serde_json::from_str::<Placement>(&row.next::<String>()?)?.schedule_deletion(connection, 0)
        })?;
        self.load_changes(&mut connection)?;
        crate::folder::remove_if_exists(&self.pipe_log(id))
    }

    /// Lists the tenants that were deleted too long ago to be recovered.
    pub fn expired_tenants(&self) -> Result<Vec<Ulid>> {
        let select = "SELECT id FROM tenant WHERE deleted_at <= ?";
        let rows = self.connection.lock().query(select, params![now() - RECOVERABLE_MS])?;
        rows.into_iter().map(|mut row| Ok(row.next()?)).collect()
    }

    /// Records the schema version at which a tenant's database opened, or why it did not open. Nothing is written if
    /// the result is the same as before.
    pub fn record_open_result(&self, id: Ulid, outcome: Result<u32, String>) -> Result<()> {
        let old = self.require(id)?;
        let (version, problem) = (*outcome.as_ref().unwrap_or(&old.schema_version), outcome.err());
        if (version, &problem) != (old.schema_version, &old.problem) {
            self.update(id, "schema_version = ?, problem = ?", params![version, problem])?;
        }
        Ok(())
    }
}

fn missing(id: Ulid) -> Error {
    Error::NotFound(format!("there is no tenant with the id {id}"))
}
