//! `TenantService`.

use runnel_control::Tenant as Record;
use runnel_host::{Host, Result};
use runnel_storage::backup::SCHEMA_VERSION;
use ulid::Ulid;

use super::{Api, Call, each};
use crate::proto::*;
use crate::wire;

impl TenantService for Api {
    methods! {
        tenant_create(TenantCreateRequest),
        tenant_list(TenantListRequest),
        tenant_get(TenantGetRequest),
        tenant_set_limits(TenantSetLimitsRequest),
        tenant_suspend(TenantSuspendRequest),
        tenant_resume(TenantResumeRequest),
        tenant_delete(TenantDeleteRequest),
        tenant_purge(TenantPurgeRequest),
        tenant_migrate(TenantMigrateRequest),
        tenant_health(TenantHealthRequest),
    }
}

async fn tenant_create(call: Call, request: TenantCreateRequest) -> Result<Tenant> {
    call.access.require_operator()?;
    let host = &call.app.host;
    host.create_tenant(request.name).await.map(|tenant| message(host, &tenant))
}

async fn tenant_list(call: Call, _: TenantListRequest) -> Result<TenantListResponse> {
    let tenants = match call.access.key.tenant {
        None => call.app.host.control().tenants(),
        Some(_) => vec![call.access.tenant(&call.app)?],
    };
    let tenants = each(tenants, |tenant| message(&call.app.host, &tenant));
    Ok(TenantListResponse { tenants, schema_version: SCHEMA_VERSION })
}

async fn tenant_get(call: Call, request: TenantGetRequest) -> Result<Tenant> {
    call.access.tenant_named(&call.app, &request.name).map(|tenant| message(&call.app.host, &tenant))
}

async fn tenant_set_limits(call: Call, request: TenantSetLimitsRequest) -> Result<Tenant> {
    call.access.require_operator()?;
    let host = &call.app.host;
    host.set_limits(request.name, request.limits.into_iter().collect()).await.map(|tenant| message(host, &tenant))
}

async fn tenant_suspend(call: Call, request: TenantSuspendRequest) -> Result<Tenant> {
    let (host, id) = managed(&call, &request.name)?;
    host.with_control(move |control| control.suspend(id)).await.map(|tenant| message(host, &tenant))
}

async fn tenant_resume(call: Call, request: TenantResumeRequest) -> Result<Tenant> {
    let (host, id) = managed(&call, &request.name)?;
    host.with_control(move |control| control.resume(id)).await.map(|tenant| message(host, &tenant))
}

async fn tenant_delete(call: Call, request: TenantDeleteRequest) -> Result<Tenant> {
    let (host, id) = managed(&call, &request.name)?;
    host.delete_tenant(id).await.map(|tenant| message(host, &tenant))
}

async fn tenant_purge(call: Call, request: TenantPurgeRequest) -> Result<TenantPurgeResponse> {
    let (host, id) = managed(&call, &request.name)?;
    host.purge_tenant(id).await.map(|()| TenantPurgeResponse {})
}

async fn tenant_migrate(call: Call, request: TenantMigrateRequest) -> Result<Tenant> {
    let (host, id) = managed(&call, &request.name)?;
    host.migrate_tenant(id).await.map(|tenant| message(host, &tenant))
}

async fn tenant_health(
    call: Call,
    TenantHealthRequest { name, thorough }: TenantHealthRequest,
) -> Result<TenantHealthResponse> {
    let (host, id) = managed(&call, &name)?;
    let health = host.health(id, thorough).await;
    let condition = health.condition.clone().unwrap_or_default();
    let problem = health.condition.err().map(|fault| fault.message);
    let problem = problem.or_else(|| host.control().tenant_by_id(id)?.problem.clone());
    Ok(TenantHealthResponse {
        name,
        healthy: problem.is_none(),
        problem,
        schema_version: condition.schema_version,
        size_bytes: condition.bytes,
        latency_ms: health.latency.as_millis().try_into().unwrap_or(u32::MAX),
    })
}

/// The tenant that an operator names.
fn managed<'a>(call: &'a Call, name: &str) -> Result<(&'a std::sync::Arc<Host>, Ulid)> {
    call.access.require_operator()?;
    Ok((&call.app.host, call.access.tenant_named(&call.app, name)?.id))
}

fn message(host: &Host, tenant: &Record) -> Tenant {
    let holder = host.control().holder(tenant);
    Tenant {
        id: tenant.id.into(),
        name: tenant.name.clone(),
        limits: tenant.limits.entries().into_iter().map(|(name, limit)| (name.to_owned(), limit)).collect(),
        egress_allow: tenant.egress_allow.clone(),
        egress_deny: tenant.egress_deny.clone(),
        created_at: wire::time(tenant.created_at),
        status: tenant.status().into(),
        purge_at: tenant.purge_at().map(wire::time),
        database: tenant.placement.provider.to_string(),
        database_name: tenant.placement.name(),
        schema_version: tenant.schema_version,
        problem: tenant.problem.clone(),
        open: host.is_open(tenant.id) || holder.as_ref().is_some_and(|holder| tenant.owner == Some(holder.id)),
        instance: holder.map(|holder| holder.url),
        production_role: tenant.production_role.clone(),
    }
}
