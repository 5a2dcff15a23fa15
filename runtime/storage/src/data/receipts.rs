//! Makes writes idempotent by storing a receipt with the result of each write that has an `idempotency_key`.

use runnel_db::params;
use runnel_types::Timestamp;
use sha2::{Digest, Sha256};

use super::check;
use crate::encoding::{from_text, to_text};
use crate::{Notice, Operation, Result, Tx};

/// A receipt is kept for seven days, the longest that a webhook provider is known to keep repeating a delivery.
const KEPT_MS: Timestamp = 7 * 24 * 60 * 60 * 1000;

/// Runs `write`, unless the same operation was already applied to the same target with the same key. In that case it
/// returns the stored result.
///
/// The target is part of the receipt, so that one event's id can guard several writes. A refused write leaves no
/// receipt.
pub(crate) fn once<O: Operation>(
    tx: &mut Tx,
    target: &[&str],
    idempotency_key: &Option<String>,
    write: impl FnOnce(&mut Tx) -> Result<O::Output>,
) -> Result<O::Output> {
    let Some(key) = check::optional_name("idempotency_key", idempotency_key)? else { return write(tx) };
    let digest: [u8; 32] = Sha256::digest(to_text(&(O::NAME, target, key))?).into();
    let now = tx.now();
    let select = "SELECT result FROM data_receipt WHERE digest = ? AND expires_at > ?";
    if let Some(mut receipt) = tx.query_one(select, params![digest, now])? {
        return from_text(receipt.next()?);
    }
    let output = write(tx)?;
    let expires_at = now + KEPT_MS;
    tx.execute("REPLACE INTO data_receipt VALUES (?, ?, ?)", params![digest, expires_at, to_text(&output)?])?;
    tx.notify(Notice::Timer(expires_at));
    Ok(output)
}
