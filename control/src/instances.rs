//! The instances that share a control database, and the leases by which each tenant has one of them.
//!
//! An instance renews one row, however many tenants it has. Once that row has expired the instance is gone for good:
//! its tenants are free, and the process joins again under a new id. Clocks only decide when that happens. What
//! keeps a former owner from writing is the fencing number, which the tenant's own database checks.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use runnel_db::{Connection, Location, params};
use ulid::Ulid;

use crate::folder::Folder;
use crate::{Control, Error, Result, Tenant};

/// Names the data folder, and so outlasts the process.
const FOLDER_ID_FILE: &str = "folder.id";

/// The time by the control database's clock, in milliseconds since 1970.
const NOW: &str = "CAST((julianday('now') - 2440587.5) * 86400000 AS INTEGER)";

/// How this instance shares a control database with others.
#[derive(Clone)]
pub struct ClusterConfig {
    /// The control database.
    pub url: String,
    /// Its bearer token.
    pub token: Option<String>,
    /// Where other instances reach this one.
    pub instance_url: String,
    /// How long a silent instance keeps its tenants.
    pub lease: Duration,
}

/// A live instance.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Instance {
    /// New each time that a process joins.
    pub id: Ulid,
    /// Where other instances reach it.
    pub url: String,
    folder: Ulid,
    admin_digest: [u8; 32],
}

/// This instance's right to a tenant.
#[derive(Clone, Copy, Debug)]
pub struct Lease {
    /// The tenant.
    pub tenant: Ulid,
    pub(crate) fence: i64,
    instance: Option<Ulid>,
}

pub(crate) struct Cluster {
    config: ClusterConfig,
    pub folder: Ulid,
    admin_digest: [u8; 32],
    /// A connection of its own, so that no other work delays a renewal.
    heartbeat: Mutex<Connection>,
    /// This instance's id, and until when its row is sure not to have expired.
    me: RwLock<Option<(Ulid, Instant)>>,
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
        // This process has the folder's lock, so the one before it is dead and need not be waited for.
        heartbeat.execute("DELETE FROM instance WHERE folder = ?", params![id])?;
        let (heartbeat, me, live) = (Mutex::new(heartbeat), RwLock::default(), RwLock::default());
        Ok(Self { config, folder: id, admin_digest, heartbeat, me, live })
    }

    fn id(&self) -> Option<Ulid> {
        self.me.read().filter(|(_, until)| Instant::now() < *until).map(|(id, _)| id)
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

    /// Each instance takes the admin keys of all, so that a forwarded request is judged as it was on arrival.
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
    /// How long a silent instance keeps its tenants; `None` if the control database is not shared.
    pub fn lease_time(&self) -> Option<Duration> {
        self.cluster.as_ref().map(|cluster| cluster.config.lease)
    }

    /// Whether this instance may have tenants. It may not once the control database has been silent for a lease.
    pub fn holds_lease(&self) -> bool {
        self.cluster.as_ref().is_none_or(|cluster| cluster.id().is_some())
    }

    /// Extends this instance's leases. If they have run out, it joins again without them.
    pub fn renew_lease(&self) -> Result<()> {
        let Some(cluster) = &self.cluster else { return Ok(()) };
        let mut connection = cluster.heartbeat.lock();
        let lease = cluster.config.lease;
        // Taken before the request, so that this instance gives up no later than the others give it up.
        let (until, millis) = (Instant::now() + lease, lease.as_millis() as u64);
        let known = cluster.me.read().map(|(id, _)| id);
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
        *cluster.me.write() = Some((id, until));
        Ok(())
    }

    /// Gives up all leases at once.
    pub fn leave(&self) -> Result<()> {
        let Some(cluster) = &self.cluster else { return Ok(()) };
        let mut connection = cluster.heartbeat.lock();
        let id = cluster.me.write().take().map(|(id, _)| id);
        connection.execute("DELETE FROM instance WHERE id = ?", params![id])?;
        Ok(())
    }

    /// The live instances, this one among them, from memory.
    pub fn instances(&self) -> Vec<Instance> {
        self.cluster.iter().flat_map(|cluster| cluster.live.read().clone().into_values()).collect()
    }

    /// Whether an instance's lease was running at the last refresh.
    pub fn is_live(&self, instance: Ulid) -> bool {
        self.cluster.as_ref().is_some_and(|cluster| cluster.live.read().contains_key(&instance))
    }

    /// The live instance that has a tenant, or has its file; from memory.
    pub fn holder(&self, tenant: &Tenant) -> Option<Instance> {
        self.cluster.as_ref()?.holder(tenant)
    }

    /// Like [`Self::holder`], but never this instance.
    pub fn other_holder(&self, tenant: &Tenant) -> Option<Instance> {
        let cluster = self.cluster.as_ref()?;
        cluster.holder(tenant).filter(|instance| instance.folder != cluster.folder)
    }

    /// The tenants that need opening by `time` and are this instance's to open, earliest first; from memory.
    pub fn due_tenants(&self, time: i64) -> Vec<Ulid> {
        let tenants = &self.memory.read().tenants;
        let due = tenants.by_wake_time.iter().take_while(|(wake_at, _)| *wake_at <= time).map(|(_, id)| *id);
        let Some(cluster) = &self.cluster else { return due.collect() };
        let (Some(me), live) = (cluster.id(), cluster.live.read()) else { return Vec::new() };
        let is_mine = |tenant: Arc<Tenant>| match (tenant.placement.folder, tenant.owner) {
            (Some(folder), _) => folder == cluster.folder,
            (None, Some(owner)) if live.contains_key(&owner) => owner == me,
            // All instances reckon alike, which spreads the work and spares them a race for each tenant.
            _ => live.keys().nth(tenant.id.random() as usize % live.len().max(1)) == Some(&me),
        };
        due.filter(|id| tenants.get(id).is_some_and(is_mine)).collect()
    }

    /// Takes a tenant that no other live instance has. From then on it counts as due, which a crash leaves so.
    pub fn take(&self, id: Ulid) -> Result<Lease> {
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
        // Following the clock keeps the number growing even if this database is put back to an earlier state.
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
            Some(tenant) => self.give_back(Lease { tenant: id, fence: tenant.fence, instance }, Some(0))?,
            None => self.refresh()?,
        }
        Err(elsewhere(&*self.require(id)?))
    }

    /// Whether a lease still runs, from memory.
    pub fn is_valid(&self, lease: &Lease) -> bool {
        self.cluster.as_ref().is_none_or(|cluster| cluster.id() == lease.instance)
    }

    /// Frees a tenant and records when it next needs opening. Does nothing if it has been taken since.
    pub fn give_back(&self, lease: Lease, wake_at: Option<i64>) -> Result<()> {
        let update = "UPDATE tenant SET owner = NULL, wake_at = ? WHERE id = ? AND fence = ?";
        self.write_tenant(&mut self.connection.lock(), update, params![wake_at, lease.tenant, lease.fence]).map(drop)
    }
}
