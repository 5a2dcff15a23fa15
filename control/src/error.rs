//! The errors of the control database.

use std::io;
use std::path::{Path, PathBuf};

use runnel_types::Code;

/// The result of a call on [`crate::Control`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A refused or failed call on [`crate::Control`].
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A name or a value is not acceptable.
    #[error("{0}")]
    Invalid(String),
    /// There is no such tenant or key.
    #[error("{0}")]
    NotFound(String),
    /// The name is taken.
    #[error("{0}")]
    AlreadyExists(String),
    /// The operation cannot be done at the moment, but may succeed later.
    #[error("{0}")]
    Unavailable(String),
    /// Another process holds the data folder.
    #[error(
        "the data folder {} is in use by another Runnel server{}; stop that one, or choose another folder with --data",
        .folder.display(),
        .process.map(|id| format!(" (process {id})")).unwrap_or_default()
    )]
    Locked {
        /// The data folder.
        folder: PathBuf,
        /// The id of the process that holds the folder, if that process has already written it to the lock file.
        process: Option<u32>,
    },
    /// There is data, but no master key.
    #[error(
        "the master key is missing: this data was set up with one, but RUNNEL_MASTER_KEY is not set and {} is \
         missing or empty; restore the file or set the variable",
        .0.display()
    )]
    MasterKeyMissing(PathBuf),
    /// The master key is not the one that the data was set up with. The text says where it came from.
    #[error(
        "wrong master key: the one in {0} is not the one that this data is encrypted with; \
         restore the right master.key or set RUNNEL_MASTER_KEY to it"
    )]
    MasterKeyWrong(String),
    /// Tenant databases exist, but the control database that says whose they are does not.
    #[error(
        "{} is missing or empty although the folder holds tenant databases; restore it, or choose another folder with --data",
        .0.display()
    )]
    ControlDatabaseMissing(PathBuf),
    /// A remote control database was named, which would hide the tenants of the local one.
    #[error(
        "--control-db is given, but {} has tenants of its own; choose another folder with --data, and bring them over \
         with `runnel backup` and `runnel restore`",
        .0.display()
    )]
    ControlDatabaseInFolder(PathBuf),
    /// An encrypted value cannot be decrypted.
    #[error("`{0}` cannot be decrypted: it was changed, or sealed for another tenant; set it again")]
    Undecryptable(String),
    /// A file or the system's source of randomness failed.
    #[error("cannot {action}: {source}")]
    Io {
        /// The action that failed, in words that follow "cannot".
        action: String,
        /// The underlying error.
        source: io::Error,
    },
    /// The control database failed.
    #[error(transparent)]
    Database(#[from] runnel_db::Error),
}

impl Error {
    /// The code under which an API reports the error.
    fn code(&self) -> Code {
        match self {
            Self::Invalid(_) => Code::INVALID_ARGUMENT,
            Self::NotFound(_) => Code::NOT_FOUND,
            Self::AlreadyExists(_) => Code::ALREADY_EXISTS,
            Self::Unavailable(_) | Self::Database(runnel_db::Error::Unavailable(_)) => Code::UNAVAILABLE,
            _ => Code::INTERNAL,
        }
    }

    pub(crate) fn io(verb: &str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::Io { action: format!("{verb} {}", path.display()), source }
    }
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        runnel_db::Error::Decode(error.to_string()).into()
    }
}

impl From<Error> for runnel_types::Fault {
    fn from(error: Error) -> Self {
        Self::new(error.code(), error.to_string())
    }
}
