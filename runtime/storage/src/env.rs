//! The tenant's environment: plain settings that flows name in `env`.

use runnel_db::params;
use runnel_types::Code;

use crate::error::refuse;
use crate::{Result, Tx};

/// The longest name of a variable or a secret, which is more than a person would type.
const MAX_NAME_LENGTH: usize = 128;

/// Sets an environment variable.
pub fn set(tx: &mut Tx, name: &str, value: &str) -> Result<()> {
    check_name("an environment variable", name)?;
    check_size(tx, &format!("the value of `{name}`"), value.len())?;
    tx.execute("INSERT OR REPLACE INTO env VALUES (?, ?)", params![name, value])?;
    Ok(())
}

/// Lists the names and values of the environment variables, sorted by name.
pub fn list(tx: &mut Tx) -> Result<Vec<(String, String)>> {
    let rows = tx.query("SELECT name, CAST(value AS BLOB) FROM env ORDER BY name", params![])?;
    rows.into_iter().map(|mut row| Ok((row.next()?, row.next()?))).collect()
}

/// Deletes an environment variable.
pub fn delete(tx: &mut Tx, name: &str) -> Result<()> {
    match tx.execute("DELETE FROM env WHERE name = ?", params![name])? {
        0 => refuse(Code::ENV_NOT_FOUND, format!("`{name}` is not set; `runnel env list` shows what is")),
        _ => Ok(()),
    }
}

pub(crate) fn get(tx: &mut Tx, name: &str) -> Result<Option<String>> {
    let row = tx.query_one("SELECT CAST(value AS BLOB) FROM env WHERE name = ?", params![name])?;
    Ok(row.map(|mut row| row.next()).transpose()?)
}

/// Checks that the name is an identifier, so that an expression can write it after a dot.
pub(crate) fn check_name(what: &str, name: &str) -> Result<()> {
    let starts_well = name.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_');
    if starts_well
        && name.len() <= MAX_NAME_LENGTH
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
    {
        return Ok(());
    }
    let message =
        format!("`{name}` cannot name {what}; use up to {MAX_NAME_LENGTH} letters, digits and `_`, and no digit first");
    refuse(Code::VALIDATION_ERROR, message)
}

pub(crate) fn check_size(tx: &Tx, what: &str, size: usize) -> Result<()> {
    match tx.limits().max_value_bytes {
        max if size > max => {
            refuse(Code::VALIDATION_ERROR, format!("{what} would take {size} bytes, and the limit is {max}"))
        }
        _ => Ok(()),
    }
}
