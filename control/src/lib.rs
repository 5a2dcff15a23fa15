//! The control database, and connections to libSQL databases.
//!
//! [`Control`] knows the tenants, their API keys, limits and routes, and the keys that their secrets are sealed
//! with. All of it is loaded at start, so lookups never touch the disk. Calls that change something block.

mod cipher;
mod control;
pub mod db;
mod error;
mod folder;
mod keyring;
mod keys;
mod limits;
mod routes;
mod tenants;

pub use cipher::Cipher;
pub use control::{Control, ControlConfig};
pub use error::{Error, Result};
pub use keys::{ADMIN_ROLE, Key, Principal};
pub use limits::Limits;
pub use tenants::{DEFAULT_TENANT, Tenant};
