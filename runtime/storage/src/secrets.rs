//! Stores encrypted secrets and the hosts that they may be sent to. This module cannot decrypt them.

use runnel_db::{Row, params};
use runnel_types::{Code, Timestamp};

use crate::encoding::{from_text, to_text};
use crate::error::refuse;
use crate::{Error, Result, Tx, env};

/// A secret as it is stored.
#[derive(Clone, Debug)]
pub struct SealedSecret {
    /// The secret's name, which follows `secrets.` in a flow.
    pub name: String,
    /// The value, encrypted with the tenant's key.
    pub sealed: Vec<u8>,
    /// The hosts that the secret may be sent to.
    pub hosts: Vec<String>,
    /// When the secret was last set.
    pub updated_at: Timestamp,
}

/// Sets a secret. If `hosts` is `None`, the secret keeps its hosts, so that changing its value breaks no flow.
pub fn set(tx: &mut Tx, name: &str, sealed: Vec<u8>, hosts: Option<&[String]>) -> Result<SealedSecret> {
    env::check_name("a secret", name)?;
    env::check_size(tx, &format!("secret `{name}`"), sealed.len())?;
    let (hosts, now) = (hosts.map(|hosts| to_text(&hosts)).transpose()?, tx.now());
    tx.execute(
        "INSERT INTO secret VALUES (?1, ?2, coalesce(?3, '[]'), ?4)
         ON CONFLICT (name) DO UPDATE SET sealed = ?2, hosts = coalesce(?3, hosts), updated_at = ?4",
        params![name, sealed, hosts, now],
    )?;
    list(tx)?
        .into_iter()
        .find(|secret| secret.name == name)
        .ok_or_else(|| Error::Corrupt(format!("secret `{name}` vanished")))
}

/// Lists the secrets, sorted by name.
pub fn list(tx: &mut Tx) -> Result<Vec<SealedSecret>> {
    let read = |mut row: Row| {
        Ok(SealedSecret {
            name: row.next()?,
            sealed: row.next()?,
            hosts: from_text(row.next()?)?,
            updated_at: row.next()?,
        })
    };
    tx.query("SELECT name, sealed, hosts, updated_at FROM secret ORDER BY name", params![])?
        .into_iter()
        .map(read)
        .collect()
}

/// Replaces a secret's ciphertext with the same value encrypted under another key.
pub fn replace_ciphertext(tx: &mut Tx, name: &str, sealed: Vec<u8>) -> Result<()> {
    tx.execute("UPDATE secret SET sealed = ? WHERE name = ?", params![sealed, name])?;
    Ok(())
}

/// Deletes a secret.
pub fn delete(tx: &mut Tx, name: &str) -> Result<()> {
    match tx.execute("DELETE FROM secret WHERE name = ?", params![name])? {
        0 => refuse(
            Code::SECRET_NOT_FOUND,
            format!("there is no secret `{name}`; `runnel secret list` shows the secrets"),
        ),
        _ => Ok(()),
    }
}

/// Returns the key from which the tenant's resume links and placeholders are derived. If there is none yet, `fresh` is
/// stored as that key.
pub fn link_key(tx: &mut Tx, fresh: [u8; 32]) -> Result<[u8; 32]> {
    if let Some(mut row) = tx.query_one("SELECT value FROM setting WHERE name = 'link_key'", params![])? {
        return Ok(row.next()?);
    }
    tx.execute("INSERT INTO setting VALUES ('link_key', ?)", params![fresh])?;
    Ok(fresh)
}
