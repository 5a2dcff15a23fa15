//! The audit trail of the store and the links.

pub use runnel_storage::data::Page;
pub use runnel_storage::data::audit::{DataAuditEntry, List, Subject};

use super::Access;
use crate::Result;

/// Lists the writes to the store or to the links, newest first. It needs the role `admin`.
pub async fn list(access: &Access, request: List) -> Result<Page<DataAuditEntry>> {
    access.perform_as_admin(request).await
}
