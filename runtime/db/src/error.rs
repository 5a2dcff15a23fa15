//! The errors of this crate, grouped by what they mean for the transaction.

/// The result of a database call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The kind of rule that a write broke.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConstraintKind {
    /// A unique index or a primary key.
    Unique,
    /// A foreign key.
    ForeignKey,
    /// `NOT NULL`, `CHECK` or a column's type.
    Other,
}

/// A failed database call.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The statement broke a rule of the schema and changed nothing.
    #[error("{message}")]
    Constraint {
        /// The kind of constraint that was violated.
        kind: ConstraintKind,
        /// SQLite's text, which names the table and column.
        message: String,
    },
    /// The statement is wrong and changed nothing.
    #[error("the database refused a statement: {0}")]
    Statement(String),
    /// A stored value is not what the reader expects.
    #[error("the database holds an unexpected value: {0}")]
    Decode(String),
    /// The rows are more than the caller or the server allows in one answer.
    #[error("the result of a query is too large")]
    TooLarge,
    /// The disk or the server failed. The transaction is gone, and the outcome of a commit is unknown.
    #[error("the database is unavailable: {0}")]
    Unavailable(String),
    /// A later release has migrated the database.
    #[error(
        "the database has schema version {found}, but this release knows versions up to {supported}; \
         run the release that last used it, or a newer one"
    )]
    TooNew {
        /// The highest migration in the database.
        found: u32,
        /// The highest migration in this binary.
        supported: u32,
    },
    /// A migration failed and was rolled back.
    #[error("migration {version} ({name}) failed: {cause}")]
    Migration {
        /// The version of the migration.
        version: u32,
        /// The name of the migration.
        name: &'static str,
        /// The error that made it fail.
        cause: Box<Error>,
    },
}

impl Error {
    /// Whether the transaction is lost or its fate unknown. Otherwise only the one statement failed.
    pub fn is_fatal(&self) -> bool {
        !matches!(self, Self::Constraint { .. } | Self::Statement(_) | Self::Decode(_) | Self::TooLarge)
    }

    /// Makes the error end the transaction.
    pub(crate) fn into_fatal(self) -> Self {
        if self.is_fatal() { self } else { Self::Unavailable(self.to_string()) }
    }

    /// Whether the statement would have made a duplicate in a unique index.
    pub fn is_duplicate(&self) -> bool {
        matches!(self, Self::Constraint { kind: ConstraintKind::Unique, .. })
    }

    /// Makes a constraint error. The kind is read from the message, because a server does not send SQLite's extended
    /// code.
    pub(super) fn constraint(message: String) -> Self {
        let kind = if message.contains("UNIQUE constraint failed") {
            ConstraintKind::Unique
        } else if message.contains("FOREIGN KEY constraint failed") {
            ConstraintKind::ForeignKey
        } else {
            ConstraintKind::Other
        };
        Self::Constraint { kind, message }
    }
}

/// Why the writer or the reader pool could not finish a job, although the job itself may be correct.
#[derive(Clone, Debug)]
pub enum JobError {
    /// The transaction did not commit, or whether it did is unknown. The text gives the reason.
    NotDurable(String),
    /// The database has been closed.
    Closed,
}
