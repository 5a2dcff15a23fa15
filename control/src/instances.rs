//! The instances that use one control database, and the leases that give each tenant to one of them at a time.
//!
//! An instance renews a single row, however many tenants it has. Once that row has expired, the instance is gone for
//! good: its tenants are free, and its process joins again under a new id. Clocks only decide when that happens. What
//! keeps a former owner from writing is the fencing token, which the tenant's own database checks.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use runnel_db::{Connection, Location, params};
use ulid::Ulid;

use crate::folder::Folder;
use crate::{Control, EntryPoints, Error, Result, Tenant};

/// The file that holds the id of the data folder. Unlike the id of an instance, it outlasts the process.
const FOLDER_ID_FILE: &str = "folder.id";

/// The time by the control database's clock, in milliseconds since 1970.
const NOW: &str = "CAST((julianday('now') - 2440587.5) * 86400000 AS INTEGER)";

/// How this instance shares a control database with others.
#[derive(Clone)]
pub struct ClusterConfig {
    /// The URL of the control database.
    pub url: String,
    /// The bearer token for the control database.
    pub token: Option<String>,
    /// The URL at which other instances reach this one.
    pub instance_url: String,
    /// How long an instance keeps its tenants without renewing its lease.
    pub lease: Duration,
}

/// A server process whose lease has not expired.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Instance {
    /// The id of the instance. A process gets a new one each time that it joins.
    pub id: Ulid,
    /// The URL at which other instances reach this instance.
    pub url: String,
    folder: Ulid,
    admin_digest: [u8; 32],
}

/// This instance's exclusive right to open a tenant and write to it.
#[derive(Clone, Copy, Debug)]
pub struct Lease {
    /// The id of the tenant.
    pub tenant: Ulid,
    pub(crate) fence: i64,
    instance: Option<Ulid>,
}

pub(crate) struct Cluster {
    config: ClusterConfig,
    pub folder: Ulid,
    admin_digest: [u8; 32],
    /// Renewals have their own connection, so that no other work delays them.
    heartbeat: Mutex<Connection>,
    /// This instance's id, and until when its row is sure not to have expired.
    own_lease: RwLock<Option<(Ulid, Instant)>>,
    live: RwLock<BTreeMap<Ulid, Instance>>,
}

impl Cluster {
    pub(crate) fn new(config: ClusterConfig, at: &Location, folder: &Folder, admin_digest: [u8; 32]) -> Result<Self> {
        let id = match folder.read_key(FOLDER_ID_FILE)?.and_then(|text| text.parse().ok()) {
            Some(id) => id,
            None => {
                let id = Ulid::generate();
                folder.write_key(FOLDER_ID_FILE, &id.to_string())?;
                id
            }
        };
        let mut heartbeat = Connection::open(at)?;
        // This process holds the folder's lock, so the folder's previous process is dead and its lease can end at once.
        heartbeat.execute("DELETE FROM instance WHERE folder = ?", params![id])?;
        let (heartbeat, own_lease, live) = (Mutex::new(heartbeat), RwLock::default(), RwLock::default());
        Ok(Self { config, folder: id, admin_digest, heartbeat, own_lease, live })
    }

    fn id(&self) -> Option<Ulid> {
        self.own_lease.read().filter(|(_, until)| Instant::now() < *until).map(|(id, _)| id)
    }

    pub(crate) fn read_instances(&self, connection: &mut Connection) -> Result<()> {
        let mut live = BTreeMap::new();
        let select = format!("SELECT id, url, folder, admin_digest FROM instance WHERE expires_at > {NOW}");
        for mut row in connection.query(&select, params![])? {
            let id = row.next()?;
            live.insert(id, Instance { id, url: row.next()?, folder: row.next()?, admin_digest: row.next()? });
        }
        *self.live.write() = live;
        Ok(())
    }

    /// Whether any live instance has this admin key. Each instance accepts the admin keys of all, so that a forwarded
    /// request is authenticated as it was on arrival.
    pub(crate) fn knows_admin_key(&self, digest: &[u8; 32]) -> bool {
        self.live.read().values().any(|instance| instance.admin_digest == *digest)
    }

    fn holder(&self, tenant: &Tenant) -> Option<Instance> {
        let live = self.live.read();
        match tenant.placement.folder {
            Some(folder) => live.values().find(|instance| instance.folder == folder).cloned(),
            None => live.get(&tenant.owner?).cloned(),
        }
    }
}

impl Control {
    /// How long an instance keeps its tenants without renewing its lease. It is `None` if the control database is not
    /// shared.
    pub fn lease_time(&self) -> Option<Duration> {
        self.cluster.as_ref().map(|cluster| cluster.config.lease)
    }

    /// Whether this instance may own tenants. It may not once it has failed to renew its lease in time.
    pub fn holds_lease(&self) -> bool {
        self.cluster.as_ref().is_none_or(|cluster| cluster.id().is_some())
    }

    /// Extends this instance's leases. If they have expired, the instance joins again under a new id and without them.
    pub fn renew_lease(&self) -> Result<()> {
        let Some(cluster) = &self.cluster else { return Ok(()) };
        let mut connection = cluster.heartbeat.lock();
        let lease = cluster.config.lease;
        // The time is read before the request, so that the lease expires here no later than it does for the others.
        let (until, millis) = (Instant::now() + lease, lease.as_millis() as u64);
        let known = cluster.own_lease.read().map(|(id, _)| id);
        let renew = format!("UPDATE instance SET expires_at = {NOW} + ? WHERE id = ? AND expires_at > {NOW}");
        let id = match known {
            Some(id) if connection.execute(&renew, params![millis, id])? == 1 => id,
            _ => {
                let id = Ulid::generate();
                known.inspect(|old| tracing::warn!(%old, new = %id, "this instance's lease ran out; it joins again"));
                connection.execute(&format!("DELETE FROM instance WHERE expires_at <= {NOW}"), params![])?;
                connection.execute(
                    &format!("INSERT INTO instance VALUES (?, ?, ?, ?, {NOW} + ?)"),
                    params![id, cluster.folder, &cluster.config.instance_url, cluster.admin_digest, millis],
                )?;
                id
            }
        };
        *cluster.own_lease.write() = Some((id, until));
        Ok(())
    }

    /// Removes this instance from the cluster, which releases all of its leases at once.
    pub fn leave(&self) -> Result<()> {
        let Some(cluster) = &self.cluster else { return Ok(()) };
        let mut connection = cluster.heartbeat.lock();
        let id = cluster.own_lease.write().take().map(|(id, _)| id);
        connection.execute("DELETE FROM instance WHERE id = ?", params![id])?;
        Ok(())
    }

    /// Lists the live instances, including this one, from the cache.
    pub fn instances(&self) -> Vec<Instance> {
        self.cluster.iter().flat_map(|cluster| cluster.live.read().clone().into_values()).collect()
    }

    /// Whether an instance's lease was valid at the last refresh.
    pub fn is_live(&self, instance: Ulid) -> bool {
        self.cluster.as_ref().is_some_and(|cluster| cluster.live.read().contains_key(&instance))
    }

    /// Finds in the cache the live instance that owns a tenant, or whose data folder holds the tenant's file.
    pub fn holder(&self, tenant: &Tenant) -> Option<Instance> {
        self.cluster.as_ref()?.holder(tenant)
    }

    /// Like [`Self::holder`], but returns `None` if the holder is this instance.
    pub fn other_holder(&self, tenant: &Tenant) -> Option<Instance> {
        let cluster = self.cluster.as_ref()?;
        cluster.holder(tenant).filter(|instance| instance.folder != cluster.folder)
    }

    /// Lists from the cache the tenants that this instance must open by `time`, earliest first.
    pub fn due_tenants(&self, time: i64) -> Vec<Ulid> {
        let tenants = &self.cache.read().tenants;
        let due = tenants.by_wake_time.iter().take_while(|(wake_at, _)| *wake_at <= time).map(|(_, id)| *id);
        due.filter(|id| tenants.get(id).is_some_and(|tenant| self.is_responsible_for(&tenant))).collect()
    }

    /// Whether this instance is the one that does a tenant's background work, as of the last refresh.
    pub fn is_responsible_for(&self, tenant: &Tenant) -> bool {
        let Some(cluster) = &self.cluster else { return true };
        let (Some(own_id), live) = (cluster.id(), cluster.live.read()) else { return false };
        match (tenant.placement.folder, tenant.owner) {
            (Some(folder), _) => folder == cluster.folder,
            (None, Some(owner)) if live.contains_key(&owner) => owner == own_id,
            // All instances compute the same assignment, which spreads the work and avoids a race for each tenant.
            _ => live.keys().nth(tenant.id.random() as usize % live.len().max(1)) == Some(&own_id),
        }
    }

    /// Acquires the lease on a tenant that no other live instance owns. The tenant counts as due until the lease is
    /// released, so it is opened again after a crash.
    pub fn acquire_lease(&self, id: Ulid) -> Result<Lease> {
        let elsewhere = |tenant: &Tenant| {
            let reason = match (self.other_holder(tenant), tenant.placement.folder) {
                (Some(instance), _) => format!("is with the instance at {}", instance.url),
                (None, Some(_)) => "is a file in the data folder of an instance that is not running".into(),
                (None, None) => "is changing hands".into(),
            };
            Error::Unavailable(format!("the tenant `{}` {reason}; try again shortly", tenant.name))
        };
        let known = self.require(id)?;
        if !self.can_reach(&known.placement) {
            return Err(elsewhere(&known));
        }
        let lapsed = || Error::Unavailable("this instance has lost the control database; try again shortly".into());
        let instance = self.cluster.as_ref().map(|cluster| cluster.id().ok_or_else(lapsed)).transpose()?;
        // Following the clock keeps the fencing token growing even if this database is restored to an earlier state.
        let update = format!(
            "UPDATE tenant SET owner = ?1, fence = max(fence + 1, {NOW}), wake_at = 0
             WHERE id = ?2 AND (?1 IS NULL OR (
                 EXISTS (SELECT 1 FROM instance WHERE instance.id = ?1 AND expires_at > {NOW}) AND NOT EXISTS (
                     SELECT 1 FROM instance WHERE instance.id = owner AND owner != ?1 AND expires_at > {NOW})))"
        );
        let taken = self.write_tenant(&mut self.connection.lock(), &update, params![instance, id])?;
        match taken {
            Some(tenant) if self.can_reach(&tenant.placement) => {
                return Ok(Lease { tenant: id, fence: tenant.fence, instance });
            }
            Some(tenant) => self.release_lease(Lease { tenant: id, fence: tenant.fence, instance }, Some(0), None)?,
            None => self.refresh()?,
        }
        Err(elsewhere(&*self.require(id)?))
    }

    /// Whether a lease is still valid. This does not query the database.
    pub fn is_valid(&self, lease: &Lease) -> bool {
        self.cluster.as_ref().is_none_or(|cluster| cluster.id() == lease.instance)
    }

    /// Releases a tenant's lease, and records when the tenant next needs opening and what can be reached in it. Does
    /// nothing if a newer lease has been acquired since.
    pub fn release_lease(&self, lease: Lease, wake_at: Option<i64>, entry_points: Option<EntryPoints>) -> Result<()> {
        let update = "UPDATE tenant SET owner = NULL, wake_at = ?, entry_points = ? WHERE id = ? AND fence = ?";
        let entry_points = entry_points.as_ref().map(serde_json::to_string).transpose()?;
        let values = params![wake_at, entry_points, lease.tenant, lease.fence];
        self.write_tenant(&mut self.connection.lock(), update, values).map(drop)
    }
}
