//! Opening the control database.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::{SystemTime, UNIX_EPOCH};

use parking_lot::{Mutex, RwLock};
use runnel_db::{Connection, Location, Migration};
use ulid::Ulid;

use crate::folder::Folder;
use crate::instances::{Cluster, ClusterConfig};
use crate::keyring::MasterKey;
use crate::keys::Keys;
use crate::providers::Providers;
use crate::tenants::Tenants;
use crate::{DEFAULT_TENANT, Error, Limits, Result};

const DATABASE_FILE: &str = "control.db";

const MIGRATIONS: &[Migration] =
    &[Migration { version: 1, name: "control", sql: include_str!("../migrations/0001_control.sql") }];

/// What [`Control::open`] needs. It has no `Debug`, because it holds keys.
#[derive(Clone, Default)]
pub struct ControlConfig {
    /// Created if it is missing.
    pub data_dir: PathBuf,
    /// Used instead of the file `admin.key`.
    pub admin_key: Option<String>,
    /// Used instead of the file `master.key`.
    pub master_key: Option<String>,
    /// Where tenants' databases can be.
    pub providers: Providers,
    /// A remote control database, instead of the file in the data folder.
    pub cluster: Option<ClusterConfig>,
}

/// Tenants, keys and routes. Holds the data folder's lock until it is dropped.
pub struct Control {
    /// Held from the start of a change until memory shows it, so that both see changes in the same order.
    pub(crate) connection: Mutex<Connection>,
    /// Never held while the database is in use, so that a lookup never waits for a disk.
    pub(crate) memory: RwLock<Memory>,
    pub(crate) providers: Providers,
    /// `None` if the control database is a file, which no other instance can share.
    pub(crate) cluster: Option<Cluster>,
    /// Declared last, so that the lock outlasts the connection.
    pub(crate) folder: Folder,
}

/// A copy of the database.
pub(crate) struct Memory {
    pub master: MasterKey,
    pub tenants: Tenants,
    pub keys: Keys,
    pub routes: HashMap<Ulid, Ulid>,
    /// The last entry of the table `change` that has been read.
    pub seen: i64,
}

impl Control {
    /// Locks the data folder and loads the control database. The first start writes the key files and makes the
    /// tenant `default`.
    pub fn open(config: ControlConfig) -> Result<Self> {
        let ControlConfig { data_dir, admin_key, master_key, providers, cluster } = config;
        providers.check()?;
        let folder = Folder::claim(&data_dir)?;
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
        let memory = Memory {
            master: MasterKey::load(&mut connection, &folder, master_key.as_deref())?,
            tenants: Tenants::default(),
            keys: Keys::new(&folder, admin_key.as_deref())?,
            routes: HashMap::new(),
            seen: 0,
        };
        let cluster = cluster.map(|config| Cluster::new(config, &location, &folder, memory.keys.admin)).transpose()?;
        let control =
            Self { connection: Mutex::new(connection), memory: RwLock::new(memory), providers, cluster, folder };
        control.catch_up(&mut control.connection.lock())?;
        if control.tenant(DEFAULT_TENANT).is_none() {
            match control.add_tenant(DEFAULT_TENANT, Limits::default()) {
                // Another instance was quicker.
                Ok(_) | Err(Error::AlreadyExists(_)) => {}
                Err(error) => return Err(error),
            }
        }
        control.renew_lease()?;
        control.refresh()?;
        Ok(control)
    }
}

/// Milliseconds since 1970.
pub(crate) fn now() -> i64 {
    let elapsed = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    elapsed.as_millis().try_into().unwrap_or(i64::MAX)
}
