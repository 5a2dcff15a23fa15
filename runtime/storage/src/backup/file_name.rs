//! The names of the files that scheduled backups are written to.

use std::fmt;

use runnel_types::Timestamp;
use ulid::Ulid;

/// The name of a scheduled backup, such as `acme.20260301T040000Z.01JNB8Z5X0QW3E4R5T6Y7A8B9C.backup`.
///
/// The server writes these names and `runnel restore` reads them. The id keeps the backups of a tenant apart from those
/// of an earlier tenant with the same name. Names sort by their time.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BackupName {
    /// When the backup was begun. The name keeps whole seconds.
    pub taken_at: Timestamp,
    /// The tenant's name.
    pub tenant: String,
    /// The tenant's id.
    pub id: Ulid,
}

impl BackupName {
    /// Parses a file's name. Only a name that is spelled exactly as the server writes it is accepted.
    pub fn parse(file_name: &str) -> Option<Self> {
        let mut parts = file_name.split('.');
        let tenant = parts.next()?.to_owned();
        let taken_at = parts.next()?.parse::<jiff::Timestamp>().ok()?.as_millisecond();
        let name = Self { taken_at, tenant, id: parts.next()?.parse().ok()? };
        (name.to_string() == file_name).then_some(name)
    }
}

impl fmt::Display for BackupName {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = jiff::Timestamp::from_millisecond(self.taken_at).unwrap_or_default();
        write!(out, "{}.{}.{}.backup", self.tenant, time.strftime("%Y%m%dT%H%M%SZ"), self.id)
    }
}
