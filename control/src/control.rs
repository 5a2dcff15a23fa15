//! The [`Control`] type, and the code that opens the control database.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use parking_lot::{Mutex, RwLock};
use runnel_db::{Connection, Location, Migration, RedoLog, params};
use ulid::Ulid;

use crate::folder::Folder;
use crate::instances::{Cluster, ClusterConfig};
use crate::keyring::MasterKey;
use crate::keys::Keys;
use crate::providers::Providers;
use crate::tenants::Tenants;
use crate::{DEFAULT_TENANT, Error, Limits, NewTenant, Result};

const DATABASE_FILE: &str = "control.db";
const REDO_FOLDER: &str = "redo";

const MIGRATIONS: &[Migration] = &[
    Migration { version: 1, name: "control", sql: include_str!("../migrations/0001_control.sql") },
    Migration { version: 2, name: "entry points", sql: include_str!("../migrations/0002_entry_points.sql") },
];

/// The settings for [`Control::open`]. The type does not implement `Debug`, because it holds keys.
#[derive(Clone, Default)]
pub struct ControlConfig {
    /// The data folder, which is created if it is missing.
    pub data_dir: PathBuf,
    /// An admin key to use instead of the one in the file `admin.key`.
    pub admin_key: Option<String>,
    /// A master key to use instead of the one in the file `master.key`.
    pub master_key: Option<String>,
    /// The providers that can store tenants' databases.
    pub providers: Providers,
    /// A remote control database to use instead of the file in the data folder.
    pub cluster: Option<ClusterConfig>,
}

/// The open control database, with an in-memory cache of its tenants, keys and routes.
///
/// The binary opens it once and gives it to the host. Each request is authenticated and routed from the cache. To open
/// a tenant, the host calls [`Self::acquire_lease`], then [`Self::locate_for_writing`], and [`Self::release_lease`]
/// when it closes the tenant, so that only one instance writes to a tenant at a time. The data folder stays locked
/// until this value is dropped.
pub struct Control {
    /// This lock is held from the start of a change until the cache shows it, so that the database and the cache see
    /// changes in the same order.
    pub(crate) connection: Mutex<Connection>,
    /// This lock is never held while the database is in use, so that a lookup never waits for a disk.
    pub(crate) cache: RwLock<Cache>,
    pub(crate) providers: Providers,
    /// The other instances and this one's lease. It is `None` if the control database is a file, which no other
    /// instance can use.
    pub(crate) cluster: Option<Cluster>,
    pub(crate) redo_log: Arc<RedoLog>,
    /// This field is declared last, so that the folder's lock outlasts the connection.
    pub(crate) folder: Folder,
}

/// The in-memory copy of the control database.
pub(crate) struct Cache {
    pub master: MasterKey,
    pub tenants: Tenants,
    pub keys: Keys,
    pub routes: HashMap<Ulid, Ulid>,
    /// The sequence number of the last row of the table `change` that has been read.
    pub last_change_seq: i64,
}

impl Control {
    /// Locks the data folder and loads the control database. The first start writes the key files and makes the
    /// tenant `default`.
    pub fn open(config: ControlConfig) -> Result<Self> {
        let ControlConfig { data_dir, admin_key, master_key, providers, cluster } = config;
        providers.check()?;
        let folder = Folder::lock(&data_dir)?;
        let redo_log = RedoLog::open(folder.path(REDO_FOLDER), &folder.tenant_file(""))?;
        let path = folder.path(DATABASE_FILE);
        let has_file = path.metadata().is_ok_and(|file| file.len() > 0);
        let location = match &cluster {
            Some(_) if has_file => return Err(Error::ControlDatabaseInFolder(path)),
            Some(cluster) => providers.control_database(&cluster.url, cluster.token.clone())?,
            None if !has_file && folder.has_tenant_databases() => return Err(Error::ControlDatabaseMissing(path)),
            None => Location::File(folder.touch(DATABASE_FILE)?),
        };
        let mut connection = Connection::open(&location)?;
        connection.migrate(MIGRATIONS)?;
        let cache = Cache {
            master: MasterKey::load(&mut connection, &folder, master_key.as_deref())?,
            tenants: Tenants::default(),
            keys: Keys::new(&folder, admin_key.as_deref())?,
            routes: HashMap::new(),
            last_change_seq: 0,
        };
        let cluster = cluster.map(|config| Cluster::new(config, &location, &folder, cache.keys.admin)).transpose()?;
        let control = Self {
            connection: Mutex::new(connection),
            cache: RwLock::new(cache),
            providers,
            cluster,
            redo_log,
            folder,
        };
        control.load_changes(&mut control.connection.lock())?;
        if control.tenant(DEFAULT_TENANT).is_none() {
            match control.add_tenant(&NewTenant::new(DEFAULT_TENANT)?, Limits::default(), None) {
                // Another instance may have created the tenant first.
                Ok(_) | Err(Error::AlreadyExists(_)) => {}
                Err(error) => return Err(error),
            }
        }
        control.abandon_unfinished_replacements();
        control.renew_lease()?;
        control.refresh()?;
        Ok(control)
    }

    /// The log that the tenants' local databases share. It has been replayed when the data folder was opened.
    pub fn redo_log(&self) -> &Arc<RedoLog> {
        &self.redo_log
    }

    /// The path of a file in the data folder.
    pub fn data_file(&self, name: &str) -> PathBuf {
        self.folder.path(name)
    }

    /// Checks that the data folder can be written to, and that a local control database is still there. With
    /// `trial_write` it also writes to that database. A remote one is checked by every renewal of the lease.
    pub fn probe(&self, trial_write: bool) -> Result<()> {
        self.folder.probe()?;
        if self.cluster.is_some() {
            return Ok(());
        }
        let path = self.folder.path(DATABASE_FILE);
        if !path.metadata().is_ok_and(|file| file.len() > 0) {
            return Err(Error::ControlDatabaseMissing(path));
        }
        if trial_write {
            // The update changes nothing in the tenant, but its trigger writes to the table `change`.
            self.connection.lock().execute("UPDATE tenant SET name = name WHERE name = ?", params![DEFAULT_TENANT])?;
        }
        Ok(())
    }
}

/// The current time in milliseconds since 1970.
pub(crate) fn now() -> i64 {
    let elapsed = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    elapsed.as_millis().try_into().unwrap_or(i64::MAX)
}
