//! `TenantService`.

use std::sync::Arc;

use runnel_host::Result;

use super::{Api, Call, each};
use crate::proto::*;
use crate::wire;

impl TenantService for Api {
    methods! {
        tenant_create(TenantCreateRequest),
        tenant_list(TenantListRequest),
        tenant_get(TenantGetRequest),
        tenant_set_limits(TenantSetLimitsRequest),
    }
}

async fn tenant_create(call: Call, request: TenantCreateRequest) -> Result<Tenant> {
    call.access.require_operator()?;
    call.app.host.with_control(move |control| control.create_tenant(&request.name)).await.map(message)
}

async fn tenant_list(call: Call, _: TenantListRequest) -> Result<TenantListResponse> {
    let tenants = match call.access.key.tenant {
        None => call.app.host.control().tenants(),
        Some(_) => vec![call.access.tenant(&call.app)?],
    };
    Ok(TenantListResponse { tenants: each(tenants, message) })
}

async fn tenant_get(call: Call, request: TenantGetRequest) -> Result<Tenant> {
    call.access.tenant_named(&call.app, &request.name).map(message)
}

async fn tenant_set_limits(call: Call, request: TenantSetLimitsRequest) -> Result<Tenant> {
    call.access.require_operator()?;
    call.app.host.set_limits(request.name, request.limits.into_iter().collect()).await.map(message)
}

fn message(tenant: Arc<runnel_control::Tenant>) -> Tenant {
    Tenant {
        id: tenant.id.into(),
        name: tenant.name.clone(),
        limits: tenant.limits.entries().into_iter().map(|(name, limit)| (name.to_owned(), limit)).collect(),
        egress_allow: tenant.egress_allow.clone(),
        egress_deny: tenant.egress_deny.clone(),
        created_at: wire::time(tenant.created_at),
    }
}
