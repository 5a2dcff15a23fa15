//! Reads the API key and the tenant's name from a request's headers.

use axum::extract::FromRequestParts;
use http::HeaderMap;
use http::header::AUTHORIZATION;
use http::request::Parts;
use runnel_host::api::Access;
use runnel_host::{Result, TenantHandle};
use runnel_storage::{Actor, Operation};
use runnel_types::{Code, Fault};

use crate::App;
use crate::rest::{ApiError, ApiResult};

pub(crate) fn authenticate(app: &App, headers: &HeaderMap) -> Result<Access> {
    let header = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let Some((_, token)) = header.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")) else {
        let message = "this needs an API key; send it as `Authorization: Bearer KEY`";
        return Err(Fault::new(Code::UNAUTHENTICATED, message));
    };
    let named_tenant = headers.get("runnel-tenant").map(|name| String::from_utf8_lossy(name.as_bytes()).into());
    app.host.authenticate(token.trim(), named_tenant)
}

/// The sender of a REST request, with its tenant open. Taking one as a handler's argument demands a valid key.
pub(crate) struct Caller {
    pub(crate) access: Access,
    pub(crate) tenant: TenantHandle,
}

impl Caller {
    pub(crate) fn require_admin(&self) -> ApiResult<()> {
        Ok(self.access.require_admin()?)
    }

    pub(crate) fn actor(&self) -> Actor {
        self.access.actor()
    }

    /// Carries out an operation on the tenant's data, durably, in the key's name.
    pub(crate) async fn perform<O: Operation>(&self, operation: O) -> ApiResult<O::Output> {
        Ok(self.tenant.database().perform(operation, self.actor()).await?)
    }
}

impl FromRequestParts<App> for Caller {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> ApiResult<Self> {
        let access = authenticate(app, &parts.headers)?;
        Ok(Self { tenant: access.open().await?, access })
    }
}
