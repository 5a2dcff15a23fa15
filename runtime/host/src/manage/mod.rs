//! Management that needs more than the database. The rest is a storage function passed to
//! [`crate::Tenant::read`], [`crate::Tenant::write`] or [`crate::Tenant::configure`].

mod deploy;
mod runs;
mod schema;
mod secrets;
mod triggers;

pub use deploy::Deployed;
use runnel_types::{Code, Fault};
pub use runs::RunWatch;
pub use schema::DdlProvider;
use serde_json::json;
pub use triggers::TriggerInfo;

/// Refuses a change that takes a count past a tenant's limit, where 0 means none. One that does not raise the
/// count passes, so that a tenant whose limit was lowered can still work its way down.
fn check_quota(limit: &str, max: u64, before: u64, after: u64, remedy: &str) -> runnel_storage::Result<()> {
    if max == 0 || after <= max.max(before) {
        return Ok(());
    }
    let message = format!(
        "this would make {after}, and the limit `{limit}` is {max}; {remedy}, or raise it with `runnel tenant limits`"
    );
    Err(Fault::new(Code::LIMIT_EXCEEDED, message).with_details(json!({ "limit": limit, "max": max })).into())
}
