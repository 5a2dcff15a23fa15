//! Checks the limits on how many deployments and triggers a tenant may have.

use runnel_types::{Code, Fault};
use serde_json::json;

/// Refuses a change that takes a count past a tenant's limit, where 0 means none. One that does not raise the
/// count passes, so that a tenant whose limit was lowered can still work its way down.
pub(crate) fn check_quota(limit: &str, max: u64, before: u64, after: u64, remedy: &str) -> runnel_storage::Result<()> {
    if max == 0 || after <= max.max(before) {
        return Ok(());
    }
    let message = format!(
        "this would make {after}, and the limit `{limit}` is {max}; {remedy}, or raise it with `runnel tenant limits`"
    );
    Err(Fault::new(Code::LIMIT_EXCEEDED, message).with_details(json!({ "limit": limit, "max": max })).into())
}
