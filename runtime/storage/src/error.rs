//! The errors of storage, grouped by what the caller should do next.

use runnel_db::JobError;
use runnel_types::{Code, Fault};

/// The reason why an operation failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The caller asked for something that is wrong or not allowed. Guests and API clients see this error.
    #[error(transparent)]
    Refused(#[from] Fault),
    /// A statement failed.
    #[error(transparent)]
    Database(#[from] runnel_db::Error),
    /// The transaction did not commit, or whether it did is unknown.
    #[error("the change could not be stored: {0}")]
    NotDurable(String),
    /// The run was ended from outside or lost unsaved state. Its driver must load it again.
    #[error("the run's state in memory is out of date")]
    Stale,
    /// Something stored cannot be read.
    #[error("stored data cannot be read: {0}")]
    Corrupt(String),
    /// The database has been closed.
    #[error("the database is closed")]
    Closed,
}

impl Error {
    /// Whether the same work may succeed when it is tried again.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Refused(_) | Self::Corrupt(_) => false,
            Self::Database(error) => error.is_fatal(),
            Self::NotDurable(_) | Self::Stale | Self::Closed => true,
        }
    }

    /// Turns the error into one that rolls back the whole transaction. This is for failures after a change in memory,
    /// which rolling back to a savepoint would not undo.
    pub(crate) fn into_not_durable(self) -> Self {
        match self {
            Self::NotDurable(_) => self,
            other => Self::NotDurable(other.to_string()),
        }
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        let code = match error {
            Error::Refused(fault) => return fault,
            Error::Corrupt(_) => Code::DATA_CORRUPT,
            _ if error.is_transient() => Code::UNAVAILABLE,
            _ => Code::INTERNAL,
        };
        Self::new(code, error.to_string())
    }
}

impl From<JobError> for Error {
    fn from(error: JobError) -> Self {
        match error {
            JobError::NotDurable(reason) => Self::NotDurable(reason),
            JobError::Closed => Self::Closed,
        }
    }
}

impl From<runnel_types::UnknownVariant> for Error {
    fn from(error: runnel_types::UnknownVariant) -> Self {
        Self::Corrupt(error.to_string())
    }
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::Corrupt(error.to_string())
    }
}

/// The result of an operation on a tenant's database.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Fails with [`Error::Refused`].
pub(crate) fn refuse<T>(code: Code, message: impl Into<String>) -> Result<T> {
    Err(Fault::new(code, message).into())
}
