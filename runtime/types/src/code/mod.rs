//! Error codes, with the statuses that the server answers them with.
//!
//! Whoever makes a [`Fault`](crate::Fault) names a constant of [`Code`], so a code that is missing from the list in
//! `list.rs` does not compile. The server looks the code up to choose a status, and a test writes `docs/errors.md` from
//! the same list.

use std::fmt;

/// Declares a constant of [`Code`] for each line, and [`Code::SECTIONS`] with all of them.
macro_rules! codes {
    ($(
        $(#[doc = $summary:literal])+
        $title:literal { $($(#[doc = $help:literal])+ $name:ident = $http:literal, $connect:ident;)+ }
    )+) => {
        impl Code {
            $($(
                $(#[doc = $help])+
                pub const $name: Self = Self(&Definition {
                    name: stringify!($name),
                    http: $http,
                    connect: ConnectStatus::$connect,
                    help: concat!($($help),+),
                });
            )+)+

            /// All codes, grouped by subject.
            pub const SECTIONS: &[Section] =
                &[$(Section { title: $title, summary: concat!($($summary),+).trim_ascii(), codes: &[$(Self::$name),+] }),+];

            /// The code with this name. The codes that users' own nodes and flows make up are not in the list.
            pub fn find(name: &str) -> Option<Self> {
                match name {
                    $($(stringify!($name) => Some(Self::$name),)+)+
                    _ => None,
                }
            }
        }
    };
}

mod list;

/// One of the error codes that Runnel and its built-in nodes report.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Code(&'static Definition);

#[derive(PartialEq, Eq)]
struct Definition {
    name: &'static str,
    http: u16,
    connect: ConnectStatus,
    help: &'static str,
}

/// The codes of one subject, which make one section of the manual's page on errors.
#[derive(Debug)]
pub struct Section {
    /// The section's heading.
    pub title: &'static str,
    /// Says where a user meets these codes.
    pub summary: &'static str,
    /// The codes, in the order in which the manual lists them.
    pub codes: &'static [Code],
}

crate::string_enum! {
    /// The statuses of the Connect protocol that Runnel answers with.
    pub enum ConnectStatus {
        /// The request is malformed, whatever the state of the server.
        InvalidArgument = "invalid_argument",
        /// The work did not end in time.
        DeadlineExceeded = "deadline_exceeded",
        /// Something that the request names does not exist.
        NotFound = "not_found",
        /// Something that the request would create exists already.
        AlreadyExists = "already_exists",
        /// The caller may not do this.
        PermissionDenied = "permission_denied",
        /// A quota or a limit on size is exceeded.
        ResourceExhausted = "resource_exhausted",
        /// The request cannot be carried out in the present state.
        FailedPrecondition = "failed_precondition",
        /// The request conflicts with another change.
        Aborted = "aborted",
        /// The server does not offer this operation.
        Unimplemented = "unimplemented",
        /// The server has a defect.
        Internal = "internal",
        /// The server cannot answer at present, and a later attempt may succeed.
        Unavailable = "unavailable",
        /// Stored data is damaged.
        DataLoss = "data_loss",
        /// The request has no valid credentials.
        Unauthenticated = "unauthenticated",
    }
}

impl Code {
    /// The name that users see, such as `CONFLICT`.
    pub const fn as_str(self) -> &'static str {
        self.0.name
    }

    /// The HTTP status of a request that is refused with this code.
    pub const fn http_status(self) -> u16 {
        self.0.http
    }

    /// The Connect status of a call that is refused with this code.
    pub const fn connect_status(self) -> ConnectStatus {
        self.0.connect
    }

    /// A line that says what the code means and what to do about it.
    pub const fn help(self) -> &'static str {
        self.0.help.trim_ascii()
    }
}

impl fmt::Display for Code {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.as_str())
    }
}

impl fmt::Debug for Code {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

impl From<Code> for String {
    fn from(code: Code) -> Self {
        code.as_str().to_owned()
    }
}

/// Lets the code of a fault or a diagnostic, which is text, be compared with a constant.
impl PartialEq<Code> for String {
    fn eq(&self, code: &Code) -> bool {
        self == code.as_str()
    }
}
