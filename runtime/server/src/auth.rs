//! Who is asking, and in which tenant.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use http::HeaderMap;
use http::header::AUTHORIZATION;
use http::request::Parts;
use runnel_control::{ADMIN_ROLE, DEFAULT_TENANT, Principal};
use runnel_host::{Result, Tenant};
use runnel_storage::{Actor, Operation};
use runnel_types::{Code, Fault};

use crate::App;
use crate::rest::{ApiError, ApiResult};

/// A valid key, and the tenant that its request names, if any.
#[derive(Clone)]
pub(crate) struct Access {
    pub(crate) key: Principal,
    named_tenant: Option<String>,
}

impl Access {
    pub(crate) fn of(app: &App, headers: &HeaderMap) -> Result<Self> {
        let refused = |message| Fault::new(Code::UNAUTHENTICATED, message);
        let header = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        let (_, token) = header
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
            .ok_or_else(|| refused("this needs an API key; send it as `Authorization: Bearer KEY`"))?;
        let key = app.host.control().authenticate(token.trim());
        let key = key.ok_or_else(|| refused("the API key is unknown or revoked; `runnel key create` makes one"))?;
        let named_tenant = headers.get("runnel-tenant").map(|name| String::from_utf8_lossy(name.as_bytes()).into());
        Ok(Self { key, named_tenant })
    }

    /// The tenant that the request acts in. Only the operator can act in one that is not active.
    pub(crate) fn tenant(&self, app: &App) -> Result<Arc<runnel_control::Tenant>> {
        let tenant = self.record(app)?;
        if self.key.tenant.is_some() {
            runnel_host::check_active(&tenant)?;
        }
        Ok(tenant)
    }

    /// Insists on the role that the tenant keeps `production` for, if it has named one. `admin` does not stand in.
    pub(crate) fn require_production_role(&self, app: &App) -> Result<()> {
        match &self.record(app)?.production_role {
            Some(role) if self.key.tenant.is_some() && !self.key.roles.contains(role) => {
                Err(denied(&self.key, &format!("lacks the role `{role}`, which this tenant requires for `production`")))
            }
            _ => Ok(()),
        }
    }

    /// The tenant that the request names, whatever its state.
    pub(crate) fn record(&self, app: &App) -> Result<Arc<runnel_control::Tenant>> {
        match (&self.named_tenant, self.key.tenant) {
            (Some(name), _) => self.tenant_named(app, name),
            (None, Some(own)) => app.host.control().tenant_by_id(own).ok_or_else(|| no_tenant(own)),
            (None, None) => self.tenant_named(app, DEFAULT_TENANT),
        }
    }

    /// A tenant that the key opens. A tenant's key is not told whether another name exists.
    pub(crate) fn tenant_named(&self, app: &App, name: &str) -> Result<Arc<runnel_control::Tenant>> {
        let tenant = app.host.control().tenant(name);
        if self.key.tenant.is_some_and(|own| tenant.as_ref().is_none_or(|tenant| tenant.id != own)) {
            return Err(denied(&self.key, &format!("does not open the tenant `{name}`; use a key of that tenant")));
        }
        tenant.ok_or_else(|| no_tenant(name))
    }

    /// Insists on the key that opens all tenants.
    pub(crate) fn require_operator(&self) -> Result<()> {
        match self.key.tenant {
            None => Ok(()),
            Some(_) => Err(denied(&self.key, "belongs to one tenant; this needs the server's admin key")),
        }
    }
}

pub(crate) fn require_admin(key: &Principal) -> Result<()> {
    if key.has_role(ADMIN_ROLE) { Ok(()) } else { Err(denied(key, "lacks the role `admin`, which this needs")) }
}

fn denied(key: &Principal, why: &str) -> Fault {
    Fault::new(Code::PERMISSION_DENIED, format!("the key `{}` {why}", key.name))
}

fn no_tenant(name: impl std::fmt::Display) -> Fault {
    Fault::new(Code::TENANT_NOT_FOUND, format!("there is no tenant `{name}`; `runnel tenant list` shows the tenants"))
}

/// The sender of a REST request, with its tenant open. Taking one as a handler's argument demands a valid key.
pub(crate) struct Caller {
    pub(crate) key: Principal,
    pub(crate) tenant: Arc<Tenant>,
}

impl Caller {
    pub(crate) fn require_admin(&self) -> ApiResult<()> {
        Ok(require_admin(&self.key)?)
    }

    pub(crate) fn actor(&self) -> Actor {
        Actor::Key { name: self.key.name.clone(), roles: self.key.roles.clone() }
    }

    /// Carries out an operation on the tenant's data, durably, in the key's name.
    pub(crate) async fn perform<O: Operation>(&self, operation: O) -> ApiResult<O::Output> {
        Ok(self.tenant.database().perform(operation, self.actor()).await?)
    }
}

impl FromRequestParts<App> for Caller {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> ApiResult<Self> {
        let access = Access::of(app, &parts.headers)?;
        let tenant = app.host.tenant_for_operator(access.tenant(app)?.id).await?;
        Ok(Self { key: access.key, tenant })
    }
}
