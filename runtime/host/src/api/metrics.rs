//! The metrics, in Prometheus's text format.

use super::Access;
use crate::Result;

/// Returns the series of the request's tenant. The operator's key gets those of all tenants, unless it names a tenant.
pub async fn scrape(access: &Access) -> Result<String> {
    let sees_all = access.require_operator().is_ok() && !access.names_tenant();
    let only = if sees_all { None } else { Some(access.active_record()?) };
    access.host.metrics(only.as_deref()).await
}
