//! The groups of routes that an operator can switch off.

use std::str::FromStr;

/// Routes that `--disable-routes` leaves out of the server and of its OpenAPI description.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RouteGroup {
    /// The routes under `/api/tables`.
    Tables,
    /// The routes under `/api/admin/wal`.
    PipeLog,
}

impl RouteGroup {
    /// Returns the name by which the command line knows the group.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Tables => "tables",
            Self::PipeLog => "pipe-log",
        }
    }

    pub(crate) fn contains(self, path: &str) -> bool {
        let prefix = match self {
            Self::Tables => "/api/tables",
            Self::PipeLog => "/api/admin/wal",
        };
        path.strip_prefix(prefix).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }
}

impl FromStr for RouteGroup {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let found = [Self::Tables, Self::PipeLog].into_iter().find(|group| group.name() == name);
        found.ok_or("the groups of routes are `tables` and `pipe-log`")
    }
}
