//! The control database, which holds what the server must know before it opens any tenant's own database.
//!
//! [`Control`] knows the tenants, their API keys, limits and routes, where their databases are, which instance owns
//! each, and the keys that encrypt their secrets. Connections and migrations come from `runnel_db`.
//!
//! The binary calls [`Control::open`] at start-up, which loads all of this into memory. For each request, the server
//! and the host then authenticate the key and find the tenant without touching a disk. Methods that change something,
//! and the few that query the database, block, so the host calls them on a thread of their own.

mod changes;
mod cipher;
mod control;
mod entry_points;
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
pub use entry_points::EntryPoints;
pub use error::{Error, Result};
pub use folder::read_key_file;
pub use instances::{ClusterConfig, Instance, Lease};
pub use keys::{ADMIN_ROLE, Key, Principal};
pub use limits::Limits;
pub use manifest::Manifest;
pub use placement::{Placement, Provider};
pub use providers::{Providers, Sqld, Turso};
pub use tenants::{DEFAULT_TENANT, NewTenant, Tenant};
