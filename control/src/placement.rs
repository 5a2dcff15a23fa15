//! Where a tenant's database is stored, and how it is replaced by another.
//!
//! A restore or a move fills a new database, and then switches the tenant to it in one transaction. Whichever of the
//! two databases the tenant does not use is listed in the table `leftover` for deletion, so a crash at any point leaves
//! no database behind for good.

use std::cell::LazyCell;
use std::collections::HashSet;
use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use runnel_db::{Connection, Location, params};
use serde::{Deserialize, Serialize};
use ulid::Ulid;

use crate::control::now;
use crate::{Cipher, Control, Error, Lease, Result};

/// How long a database may take to be filled before it counts as abandoned.
const FILL_TIMEOUT_MS: i64 = 24 * 3_600_000;

/// The name under which a database's token is encrypted. It is not a valid name for a secret, so it cannot clash.
const TOKEN_NAME: &str = "database token";

/// The folder of the working copies, in the data folder.
const COPIES: &str = "copies";
const MAX_COPY_AGE: Duration = Duration::from_secs(7 * 24 * 3600);

/// The kind of service that stores a tenant's database.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Provider {
    /// A file in the data folder.
    #[default]
    Local,
    /// A namespace of a sqld.
    Sqld,
    /// A database on Turso.
    Turso,
}

impl fmt::Display for Provider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Local => "local",
            Self::Sqld => "sqld",
            Self::Turso => "turso",
        })
    }
}

impl FromStr for Provider {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let found = [Self::Local, Self::Sqld, Self::Turso].into_iter().find(|provider| provider.to_string() == text);
        found.ok_or("write local, sqld or turso")
    }
}

/// The identity and provider of one database. This is a stored format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placement {
    /// The provider that stores the database.
    pub provider: Provider,
    /// The name of the file or remote database is built from this id, so that no user's text is ever part of a path.
    id: Ulid,
    /// The id of the data folder that holds the file, if several instances use the control database.
    pub(crate) folder: Option<Ulid>,
    /// Whether the provider is known to have created the database.
    made: bool,
    /// For a database on Turso, its URL and its token, which is encrypted with the tenant's key.
    access: Option<(String, String)>,
    /// The group on Turso that was chosen for the tenant. It is remembered while the database is elsewhere. Placements
    /// are compared as text, so one without a group must be written as it was before this field existed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub turso_group: Option<String>,
}

impl Placement {
    /// Whether a remote database has yet to be created.
    pub fn is_pending(&self) -> bool {
        !self.made
    }

    /// The name of the file or of the remote database.
    pub fn name(&self) -> String {
        match self.provider {
            Provider::Local => format!("{}.db", self.id),
            Provider::Sqld | Provider::Turso => format!("runnel-{}", self.id).to_lowercase(),
        }
    }

    /// Lists the database as a leftover, which is destroyed once `due_at` has passed.
    pub(crate) fn schedule_deletion(&self, connection: &mut Connection, due_at: i64) -> Result<()> {
        let values = params![self.id, serde_json::to_string(self)?, due_at];
        connection.execute("INSERT INTO leftover VALUES (?, ?, ?)", values)?;
        Ok(())
    }

    /// Takes a database that has been filled off the list of leftovers. Returns false if it was given up meanwhile.
    pub(crate) fn cancel_deletion(&self, connection: &mut Connection) -> Result<bool> {
        Ok(connection.execute("DELETE FROM leftover WHERE id = ? AND due_at > ?", params![self.id, now()])? == 1)
    }
}

impl Control {
    /// The provider that stores the databases of new tenants.
    pub fn default_provider(&self) -> Provider {
        self.providers.default
    }

    pub(crate) fn new_placement(&self, provider: Provider, turso_group: Option<String>, id: Ulid) -> Placement {
        let is_local = provider == Provider::Local;
        let folder = self.cluster.as_ref().filter(|_| is_local).map(|cluster| cluster.folder);
        Placement { provider, id, folder, made: is_local, access: None, turso_group }
    }

    /// Whether this instance can open the database. It cannot open a file in another instance's data folder.
    pub(crate) fn can_reach(&self, placement: &Placement) -> bool {
        placement.folder.is_none() || placement.folder == self.cluster.as_ref().map(|cluster| cluster.folder)
    }

    /// Returns the location of a tenant's database, and first creates a remote database that does not exist yet. It is
    /// safe to retry.
    pub fn locate(&self, id: Ulid) -> Result<Location> {
        let (tenant, cipher) = (self.require(id)?, self.cipher(id)?);
        if tenant.placement.is_pending() {
            let made = serde_json::to_string(&self.create_database(&cipher, tenant.placement.clone())?)?;
            let swap = "placement = iif(placement = ?, ?, placement)";
            let tenant = self.update(id, swap, params![serde_json::to_string(&tenant.placement)?, made])?;
            return self.location(&cipher, &tenant.placement);
        }
        let location = self.location(&cipher, &tenant.placement)?;
        // Opening a missing or empty file would create a new database in its place.
        if let Location::File(path) = &location
            && tenant.schema_version > 0
            && let Some(problem) =
                path.metadata().map_or(Some("missing from"), |file| (file.len() == 0).then_some("empty in"))
        {
            return Err(Error::Unavailable(format!(
                "the database of the tenant `{}` is {problem} {}; put the file back, or use `runnel tenant restore`",
                tenant.name,
                path.display()
            )));
        }
        Ok(location)
    }

    /// The location of a database on the read replica, if it has one.
    pub fn replica_of(&self, placement: &Placement) -> Option<Location> {
        self.providers
            .sqld
            .as_ref()
            .filter(|_| placement.provider == Provider::Sqld)?
            .replica_location(&placement.name())
    }

    /// Fails unless tenants can be placed in this group on Turso.
    pub fn check_turso_group(&self, group: &str) -> Result<()> {
        self.providers.turso()?.check_group(group)
    }

    /// The data folder, which is also the place for large temporary files.
    pub fn data_folder(&self) -> PathBuf {
        self.folder.path("")
    }

    /// The file of a tenant's pipe log, which is on this machine wherever the database is. Its folder may not exist.
    pub fn pipe_log(&self, tenant: Ulid) -> PathBuf {
        self.folder.path("pipes").join(format!("{tenant}.wal"))
    }

    /// Where this machine keeps the working copy of a remote database. Its folder may not exist.
    pub fn working_copy(&self, placement: &Placement) -> PathBuf {
        self.folder.path(COPIES).join(placement.name())
    }

    /// Removes the working copies of databases that no tenant has any more, and those that have not been used for a
    /// week, whose tenants other instances have probably taken over.
    pub fn remove_old_working_copies(&self) {
        let names = LazyCell::new(|| self.tenants().iter().map(|it| it.placement.name()).collect::<HashSet<_>>());
        runnel_db::remove_old_working_copies(&self.folder.path(COPIES), MAX_COPY_AGE, |name| names.contains(name));
    }

    /// Like [`Self::locate`], but for writing. Once the database is opened at this location, no holder of an earlier
    /// lease can write to it.
    pub fn locate_for_writing(&self, lease: &Lease) -> Result<Location> {
        Ok(match self.locate(lease.tenant)? {
            // A file needs no fencing, because the data folder's lock keeps other processes away from it.
            file @ Location::File(_) => file,
            remote => Location::Fenced { location: Box::new(remote), fence: lease.fence },
        })
    }

    fn location(&self, cipher: &Cipher, placement: &Placement) -> Result<Location> {
        match (placement.provider, &placement.access) {
            (Provider::Local, _) if !self.can_reach(placement) => {
                Err(Error::Unavailable("the tenant's database is a file of another instance".into()))
            }
            (Provider::Local, _) => Ok(Location::File(self.folder.tenant_file(&placement.name()))),
            (Provider::Sqld, _) => Ok(self.providers.sqld()?.location(&placement.name())),
            (Provider::Turso, Some((url, sealed))) => {
                let token = cipher.open(TOKEN_NAME, &hex::decode(sealed).unwrap_or_default())?;
                let token = Some(String::from_utf8_lossy(&token).into_owned());
                Ok(Location::Remote { url: url.clone(), token, namespace: None })
            }
            (Provider::Turso, None) => Err(Error::Unavailable("the tenant's database is not made yet".into())),
        }
    }

    fn create_database(&self, cipher: &Cipher, mut placement: Placement) -> Result<Placement> {
        match placement.provider {
            Provider::Local => {}
            Provider::Sqld => self.providers.sqld()?.create(&placement.name())?,
            Provider::Turso => {
                let (url, token) =
                    self.providers.turso()?.create(&placement.name(), placement.turso_group.as_deref())?;
                placement.access = Some((url, hex::encode(cipher.seal(TOKEN_NAME, token.as_bytes())?)));
            }
        }
        Ok(Placement { made: true, ..placement })
    }

    /// Creates an empty database for the tenant that has this cipher. The caller fills it, and then calls
    /// [`Self::switch_to`], [`Self::add_restored_tenant`] or [`Self::abandon_replacement`].
    pub fn create_replacement(
        &self,
        cipher: &Cipher,
        provider: Provider,
        turso_group: Option<String>,
    ) -> Result<(Placement, Location)> {
        self.providers.require(provider)?;
        let planned = self.new_placement(provider, turso_group, Ulid::generate());
        planned.schedule_deletion(&mut self.connection.lock(), now() + FILL_TIMEOUT_MS)?;
        let made = self.create_database(cipher, planned.clone()).inspect_err(|_| self.abandon_replacement(&planned))?;
        Ok((made.clone(), self.location(cipher, &made)?))
    }

    /// Makes `replacement` the tenant's database, unless a newer lease on the tenant has been acquired since.
    pub fn switch_to(&self, lease: &Lease, replacement: &Placement, schema_version: u32) -> Result<()> {
        let mut connection = self.connection.lock();
        connection.transaction(|connection| {
            let select = "SELECT placement FROM tenant WHERE id = ? AND fence = ?";
            let old = connection.query_one(select, params![lease.tenant, lease.fence])?;
            let (Some(mut old), true) = (old, replacement.cancel_deletion(connection)?) else {
                return Err(Error::Unavailable(
                    "the tenant changed hands meanwhile, and is as it was; try again".into(),
                ));
            };
            connection.execute(
                "UPDATE tenant SET placement = ?, schema_version = ?, problem = NULL WHERE id = ?",
                params![serde_json::to_string(replacement)?, schema_version, lease.tenant],
            )?;
            serde_json::from_str::<Placement>(&old.next::<String>()?)?.schedule_deletion(connection, 0)
        })?;
        self.load_changes(&mut connection)
    }

    /// Marks a replacement database for deletion. It is kept if the tenant has been switched to it, even by a commit
    /// that seemed to fail.
    pub fn abandon_replacement(&self, replacement: &Placement) {
        let update = "UPDATE leftover SET due_at = 0 WHERE id = ?";
        if let Err(error) = self.connection.lock().execute(update, params![replacement.id]) {
            tracing::warn!(database = replacement.name(), %error, "an unused database stays for a day");
        }
    }

    /// Marks for deletion the databases that an earlier process was filling, unless another instance may be at work.
    pub(crate) fn abandon_unfinished_replacements(&self) {
        if self.cluster.is_none()
            && let Err(error) =
                self.connection.lock().execute("UPDATE leftover SET due_at = 0 WHERE due_at > 0", params![])
        {
            tracing::warn!(%error, "unused databases stay for a day");
        }
    }

    /// Destroys the leftover databases that are due. Any that cannot be destroyed stay listed for the next call, and
    /// the first such error is returned.
    pub fn destroy_leftovers(&self) -> Result<()> {
        let select = "SELECT placement FROM leftover WHERE due_at <= ?";
        let due = self.connection.lock().query(select, params![now()])?;
        let mut outcome = Ok(());
        for mut row in due {
            let placement: Placement = serde_json::from_str(&row.next::<String>()?)?;
            if self.can_reach(&placement) {
                outcome = outcome.and(self.destroy(&placement));
            }
        }
        outcome
    }

    fn destroy(&self, placement: &Placement) -> Result<()> {
        let name = placement.name();
        match placement.provider {
            Provider::Local => self.folder.remove_tenant_database(&name),
            Provider::Sqld => self.providers.sqld()?.destroy(&name),
            Provider::Turso => self.providers.turso()?.destroy(&name),
        }?;
        runnel_db::remove_working_copy(&self.working_copy(placement))
            .map_err(|error| Error::Unavailable(format!("cannot remove the working copy of {name}: {error}")))?;
        self.connection.lock().execute("DELETE FROM leftover WHERE id = ?", params![placement.id])?;
        Ok(())
    }
}
