//! Approvals, which are the waits that a key with the right role decides.

use runnel_storage::quota::exempt;
use runnel_storage::waits::approvals;
pub use runnel_storage::waits::approvals::{Approval, ApprovalStatus};
use runnel_types::Decision;
use ulid::Ulid;

use super::{Access, Page, PageRequest};
use crate::Result;

/// Lists the approvals that have a status. Any key of the tenant may see them.
pub async fn list(access: &Access, status: ApprovalStatus, page: PageRequest) -> Result<Page<Approval>> {
    access.open().await?.read(move |tx| approvals::list(tx, Some(status), &page)).await
}

/// Returns one approval. Any key of the tenant may see it.
pub async fn get(access: &Access, id: Ulid) -> Result<Approval> {
    access.open().await?.read(move |tx| approvals::get(tx, id)).await
}

/// Approves or rejects in the key's name. The key needs the role that the approval asks for, if it asks for one.
pub async fn decide(access: &Access, id: Ulid, approved: bool, comment: Option<String>) -> Result<Approval> {
    let (tenant, key) = (access.open().await?, access.key().clone());
    let decision = Decision { approved, by: access.author(), comment, at: tenant.now() };
    tenant.write(exempt(move |tx| approvals::decide(tx, id, decision, |role| key.has_role(role)))).await
}
