//! Opening the control database.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::{SystemTime, UNIX_EPOCH};

use parking_lot::{Mutex, RwLock};
use ulid::Ulid;

use crate::db::{Connection, Location, Migration};
use crate::folder::Folder;
use crate::keyring::MasterKey;
use crate::keys::Keys;
use crate::tenants::Tenants;
use crate::{DEFAULT_TENANT, Error, Limits, Result, routes};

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
}

/// Tenants, keys and routes. Holds the data folder's lock until it is dropped.
pub struct Control {
    /// Held from the start of a change until memory shows it, so that both see changes in the same order.
    pub(crate) connection: Mutex<Connection>,
    /// Never held while the database is in use, so that a lookup never waits for a disk.
    pub(crate) memory: RwLock<Memory>,
    /// Declared last, so that the lock outlasts the connection.
    pub(crate) folder: Folder,
}

/// A copy of the database.
pub(crate) struct Memory {
    pub master: MasterKey,
    pub tenants: Tenants,
    pub keys: Keys,
    pub routes: HashMap<Ulid, Ulid>,
}

impl Control {
    /// Locks the data folder and loads it. The first start writes the key files and makes the tenant `default`.
    pub fn open(config: ControlConfig) -> Result<Self> {
        let folder = Folder::claim(&config.data_dir)?;
        let path = folder.path(DATABASE_FILE);
        if !path.metadata().is_ok_and(|file| file.len() > 0) && folder.has_tenant_databases() {
            return Err(Error::ControlDatabaseMissing(path));
        }
        let mut connection = Connection::open(&Location::File(folder.touch(DATABASE_FILE)?))?;
        connection.migrate(MIGRATIONS)?;
        let memory = Memory {
            master: MasterKey::load(&mut connection, &folder, config.master_key.as_deref())?,
            tenants: Tenants::load(&mut connection)?,
            keys: Keys::load(&mut connection, &folder, config.admin_key.as_deref())?,
            routes: routes::load(&mut connection)?,
        };
        let control = Self { connection: Mutex::new(connection), memory: RwLock::new(memory), folder };
        if control.tenant(DEFAULT_TENANT).is_none() {
            control.add_tenant(DEFAULT_TENANT, Limits::default())?;
        }
        Ok(control)
    }
}

/// Milliseconds since 1970.
pub(crate) fn now() -> i64 {
    let elapsed = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    elapsed.as_millis().try_into().unwrap_or(i64::MAX)
}
