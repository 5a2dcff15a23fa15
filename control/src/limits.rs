//! A tenant's quotas and egress lists.

use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// This bound keeps every limit safe to multiply, for example from seconds to milliseconds. In seconds it is 136 years.
const MAX_LIMIT: u64 = u32::MAX as u64;

/// Egress lists are limited, because every outbound request is matched against the whole list.
const MAX_EGRESS_ENTRIES: usize = 1000;

/// The longest name that DNS allows.
const MAX_HOST_CHARS: usize = 253;

macro_rules! limits {
    ($($(#[$doc:meta])* $name:ident = $standard:literal,)+) => {
        /// A tenant's quotas. 0 means no limit, and is also the value of any limit that was introduced after the tenant
        /// was created.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(default)]
        pub struct Limits {
            $($(#[$doc])* pub $name: u64,)+
        }

        impl Limits {
            /// The limits that a new tenant gets.
            pub const STANDARD: Self = Self { $($name: $standard,)+ };

            /// Lists every limit with its public name.
            pub fn entries(&self) -> Vec<(&'static str, u64)> {
                vec![$((stringify!($name), self.$name),)+]
            }

            fn by_name(&mut self, name: &str) -> Option<&mut u64> {
                match name {
                    $(stringify!($name) => Some(&mut self.$name),)+
                    _ => None,
                }
            }
        }
    };
}

limits! {
    /// How many runs may be running at once.
    max_concurrent_executions = 10,
    /// How many runs may be accepted but not yet started.
    max_queue_depth = 100,
    /// How many runs may be accepted in an hour.
    max_executions_per_hour = 1000,
    /// How many sessions may be open at once.
    max_active_sessions = 100,
    /// How many of the open sessions may await an answer at once.
    max_waiting_sessions = 50,
    /// How many seconds a run may be active, without the time that it waits.
    execution_timeout_sec = 300,
    /// How many seconds a run may wait for input.
    wait_timeout_sec = 3600,
    /// How many deployments the tenant may have, without the archived ones.
    max_deployments = 50,
    /// How many triggers the tenant may have.
    max_triggers = 20,
    /// How many mebibytes the tenant's database may use.
    max_storage_mb = 1024,
    /// How many mebibytes the history of runs may use.
    max_history_mb = 256,
    /// How many seconds a run is kept after it has ended.
    history_retention_sec = 0,
}

/// The settings that `runnel tenant limits` changes. This is a stored format.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Settings {
    pub limits: Limits,
    pub egress_allow: Vec<String>,
    pub egress_deny: Vec<String>,
    pub production_role: Option<String>,
}

impl Settings {
    pub(crate) fn set(&mut self, name: &str, value: &str) -> Result<()> {
        match (name, self.limits.by_name(name)) {
            (_, Some(limit)) => *limit = parse_limit(name, value)?,
            ("egress_allow", _) => self.egress_allow = parse_hosts(name, value)?,
            ("egress_deny", _) => self.egress_deny = parse_hosts(name, value)?,
            ("production_role", _) if value.trim().is_empty() => self.production_role = None,
            ("production_role", _) => {
                self.production_role = Some(crate::keys::validate_name("role", value)?.to_lowercase())
            }
            _ => {
                let names: Vec<_> = self.limits.entries().into_iter().map(|(name, _)| name).collect();
                let names = names.join(", ");
                return Err(Error::Invalid(format!(
                    "there is no limit `{name}`; the limits are {names}, egress_allow, egress_deny and production_role"
                )));
            }
        }
        Ok(())
    }
}

fn parse_limit(name: &str, value: &str) -> Result<u64> {
    value.trim().parse().ok().filter(|&limit| limit <= MAX_LIMIT).ok_or_else(|| {
        Error::Invalid(format!("`{name}` must be a whole number up to {MAX_LIMIT}, or 0 for no limit, not `{value}`"))
    })
}

fn parse_hosts(name: &str, list: &str) -> Result<Vec<String>> {
    let hosts: Vec<_> = list.split(',').map(str::trim).filter(|host| !host.is_empty()).map(str::to_lowercase).collect();
    if hosts.len() > MAX_EGRESS_ENTRIES {
        return Err(Error::Invalid(format!("`{name}` may have {MAX_EGRESS_ENTRIES} entries; use wildcards or ranges")));
    }
    match hosts.iter().find(|host| !is_host_pattern(host)) {
        None => Ok(hosts),
        Some(host) => Err(Error::Invalid(format!(
            "`{host}` in `{name}` is not a host; separate entries such as api.example.com, *.example.com or \
             203.0.113.0/24 with commas"
        ))),
    }
}

fn is_host_pattern(pattern: &str) -> bool {
    if pattern.contains('/') {
        return pattern.parse::<ipnet::IpNet>().is_ok();
    }
    let host = pattern.strip_prefix("*.").unwrap_or(pattern);
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.:[]".contains(c);
    pattern == "*" || ((1..=MAX_HOST_CHARS).contains(&host.len()) && host.chars().all(allowed))
}
