//! Pipes, and the log of the rows that they could not write.

use runnel_storage::pipes::PipeLog;

use crate::Tenant;

/// The log of the rows that a tenant's pipes could not write to their tables.
pub fn log(tenant: &Tenant) -> &PipeLog {
    tenant.maintenance.pipe_log()
}
