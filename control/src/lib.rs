//! The control database, and connections to libSQL databases.
//!
//! [`Control`] knows the tenants, their API keys, limits and routes, where their databases are, which instance has
//! each, and the keys that their secrets are sealed with.
//! All of it is loaded at start, so lookups never touch the disk. Calls that change something block.

mod changes;
mod cipher;
mod control;
mod error;
mod folder;
mod instances;
mod keyring;
mod keys;
mod limits;
mod manifest;
mod placement;
mod providers;
mod routes;
mod tenants;

pub use cipher::Cipher;
pub use control::{Control, ControlConfig};
pub use error::{Error, Result};
pub use folder::read_key_file;
pub use instances::{ClusterConfig, Instance, Lease};
pub use keys::{ADMIN_ROLE, Key, Principal};
pub use limits::Limits;
pub use manifest::Manifest;
pub use placement::{Placement, Provider};
pub use providers::{Providers, Sqld, Turso};
pub use tenants::{DEFAULT_TENANT, Tenant};
