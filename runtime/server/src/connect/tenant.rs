//! Converts the messages of `TenantService` to calls of the host, and back.

use runnel_host::Result;
use runnel_host::api::tenants::{self, Health, SCHEMA_VERSION, TenantInfo};

use super::{Api, MethodContext, each};
use crate::convert;
use crate::proto::*;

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

async fn tenant_create(context: MethodContext, request: TenantCreateRequest) -> Result<Tenant> {
    tenants::create(&context.access, request.name, request.turso_group).await.map(message)
}

async fn tenant_list(context: MethodContext, _: TenantListRequest) -> Result<TenantListResponse> {
    Ok(TenantListResponse { tenants: each(tenants::list(&context.access)?, message), schema_version: SCHEMA_VERSION })
}

async fn tenant_get(context: MethodContext, request: TenantGetRequest) -> Result<Tenant> {
    tenants::get(&context.access, &request.name).map(message)
}

async fn tenant_set_limits(context: MethodContext, request: TenantSetLimitsRequest) -> Result<Tenant> {
    tenants::set_limits(&context.access, request.name, request.limits.into_iter().collect()).await.map(message)
}

async fn tenant_suspend(context: MethodContext, request: TenantSuspendRequest) -> Result<Tenant> {
    tenants::suspend(&context.access, &request.name).await.map(message)
}

async fn tenant_resume(context: MethodContext, request: TenantResumeRequest) -> Result<Tenant> {
    tenants::resume(&context.access, &request.name).await.map(message)
}

async fn tenant_delete(context: MethodContext, request: TenantDeleteRequest) -> Result<Tenant> {
    tenants::delete(&context.access, &request.name).await.map(message)
}

async fn tenant_purge(context: MethodContext, request: TenantPurgeRequest) -> Result<TenantPurgeResponse> {
    tenants::purge(&context.access, &request.name).await.map(|()| TenantPurgeResponse {})
}

async fn tenant_migrate(context: MethodContext, request: TenantMigrateRequest) -> Result<Tenant> {
    tenants::migrate(&context.access, &request.name).await.map(message)
}

async fn tenant_health(
    context: MethodContext,
    TenantHealthRequest { name, thorough }: TenantHealthRequest,
) -> Result<TenantHealthResponse> {
    let Health { problem, schema_version, bytes, latency } = tenants::health(&context.access, &name, thorough).await?;
    Ok(TenantHealthResponse {
        name,
        healthy: problem.is_none(),
        problem,
        schema_version,
        size_bytes: bytes,
        latency_ms: latency.as_millis().try_into().unwrap_or(u32::MAX),
    })
}

fn message(TenantInfo { record: tenant, is_open, instance }: TenantInfo) -> Tenant {
    Tenant {
        id: tenant.id.into(),
        name: tenant.name.clone(),
        limits: tenant.limits.entries().into_iter().map(|(name, limit)| (name.to_owned(), limit)).collect(),
        egress_allow: tenant.egress_allow.clone(),
        egress_deny: tenant.egress_deny.clone(),
        created_at: convert::time(tenant.created_at),
        status: tenant.status().into(),
        purge_at: tenant.purge_at().map(convert::time),
        database: tenant.placement.provider.to_string(),
        turso_group: tenant.placement.turso_group.clone(),
        database_name: tenant.placement.name(),
        schema_version: tenant.schema_version,
        problem: tenant.problem.clone(),
        open: is_open,
        instance,
        production_role: tenant.production_role.clone(),
    }
}
