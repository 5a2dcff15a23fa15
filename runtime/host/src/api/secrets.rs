//! A tenant's secrets. A value is encrypted before it reaches the database, and no operation gives one back.

use runnel_outbound::HostPattern;
use runnel_storage::quota::exempt;
use runnel_storage::secrets;
pub use runnel_storage::secrets::SealedSecret;
use runnel_types::{Code, Fault};

use super::Access;
use crate::Result;

/// Sets a secret and the hosts that it may be sent to. With no hosts given, it keeps those that it had.
pub async fn set(access: &Access, name: String, value: &str, hosts: Vec<String>) -> Result<SealedSecret> {
    let tenant = access.open_as_admin().await?;
    if value.is_empty() {
        let message = format!("the value for secret `{name}` is empty; pass it on standard input");
        return Err(Fault::new(Code::VALIDATION_ERROR, message));
    }
    hosts.iter().try_for_each(|host| host.parse::<HostPattern>().map(drop))?;
    let sealed = access.host.control().cipher(tenant.id())?.seal(&name, value.as_bytes())?;
    tenant.configure(move |tx| secrets::set(tx, &name, sealed, (!hosts.is_empty()).then_some(&hosts))).await
}

/// Lists the secrets, with their values still encrypted.
pub async fn list(access: &Access) -> Result<Vec<SealedSecret>> {
    access.open_as_admin().await?.read(secrets::list).await
}

/// Deletes a secret.
pub async fn delete(access: &Access, name: String) -> Result<()> {
    access.open_as_admin().await?.configure(exempt(move |tx| secrets::delete(tx, &name))).await
}

/// Replaces the server's master key with the given one, or with a random one. It tells whether the server keeps the key
/// in a file of its own; if not, the operator must give the new key at the next start.
pub async fn rotate_master_key(access: &Access, new_key: Option<String>) -> Result<bool> {
    access.require_operator()?;
    access.host.with_control(move |control| control.rotate_master_key(new_key.as_deref())).await?;
    Ok(access.host.control().master_key_is_in_file())
}
