//! Approvals, which are the waits that a key with the right role decides.

use runnel_storage::waits::approvals;
pub use runnel_storage::waits::approvals::Approval;
use runnel_types::Decision;
use ulid::Ulid;

use super::Access;
use crate::Result;

/// Approves or rejects in the key's name. The key needs the role that the approval asks for, if it asks for one.
pub async fn decide(access: &Access, id: Ulid, approved: bool, comment: Option<String>) -> Result<Approval> {
    let (tenant, key) = (access.open().await?, access.key().clone());
    let decision = Decision { approved, by: access.author(), comment, at: tenant.now() };
    tenant.write(move |tx| approvals::decide(tx, id, decision, |role| key.has_role(role))).await
}
