//! Backing a tenant up, restoring it, and moving it to another provider. Every operation needs the operator's key.

use std::io::{Read, Write};

pub use runnel_control::Provider;

use super::Access;
use super::tenants::operated_tenant;
use crate::Result;
pub use crate::host::{RestoreOptions, Restored};

/// Checks the key and the tenant's name at once, and returns the future that writes a consistent backup to `output`.
/// With `pause`, the tenant's requests wait meanwhile.
pub fn back_up<W: Write + Send + 'static>(
    access: &Access,
    name: &str,
    pause: bool,
    output: W,
) -> Result<impl Future<Output = Result<()>> + use<W>> {
    let (id, host) = (operated_tenant(access, name)?, access.host.clone());
    Ok(async move { host.back_up(id, pause, output).await.map(drop) })
}

/// Replaces a tenant's data with a backup, and creates the tenant if it does not exist.
pub async fn restore(
    access: &Access,
    name: String,
    options: RestoreOptions,
    input: impl Read + Send + 'static,
) -> Result<Restored> {
    access.require_operator()?;
    access.host.restore(name, options, input).await
}

/// Moves a tenant's database, and returns the number of rows. `progress` is called with the number copied so far.
pub async fn move_tenant(
    access: &Access,
    name: &str,
    to: Provider,
    progress: impl FnMut(u64) + Send + 'static,
) -> Result<u64> {
    access.host.move_tenant(operated_tenant(access, name)?, to, progress).await
}
