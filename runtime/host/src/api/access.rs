//! Who is calling, in which tenant, and what they may do there.

use std::sync::Arc;

use runnel_control::{ADMIN_ROLE, DEFAULT_TENANT, Principal, Tenant as Record};
use runnel_storage::{Actor, Operation};
use runnel_types::{Code, Fault};

use crate::host::check_active;
use crate::{Host, Result, TenantHandle};

/// An authenticated key, and the tenant that its request names, if any.
///
/// It proves only who the caller is. Each operation in [`crate::api`] asks it for the tenant through a method that also
/// checks the role which that operation needs.
#[derive(Clone)]
pub struct Access {
    pub(super) host: Arc<Host>,
    key: Principal,
    named_tenant: Option<String>,
}

impl Host {
    /// Checks an API key. `named_tenant` is the tenant that the request names, as the operator's requests can.
    pub fn authenticate(self: &Arc<Self>, token: &str, named_tenant: Option<String>) -> Result<Access> {
        let message = "the API key is unknown or revoked; `runnel key create` makes one";
        let key = self.control().authenticate(token).ok_or_else(|| Fault::new(Code::UNAUTHENTICATED, message))?;
        Ok(Access { host: self.clone(), key, named_tenant })
    }
}

impl Access {
    /// Acts as `key` without a token. It is for callers within this process, such as flow tests.
    pub fn in_process(host: Arc<Host>, key: Principal) -> Self {
        Self { host, key, named_tenant: None }
    }

    /// The key's name, roles and tenant.
    pub fn key(&self) -> &Principal {
        &self.key
    }

    /// Refuses a key that lacks the role `admin`. Operations check this themselves; the server calls it only to refuse
    /// a request before reading its body.
    pub fn require_admin(&self) -> Result<()> {
        match self.key.has_role(ADMIN_ROLE) {
            true => Ok(()),
            false => Err(self.denied("lacks the role `admin`, which this needs")),
        }
    }

    /// Refuses any key but the operator's, which opens all tenants.
    pub fn require_operator(&self) -> Result<()> {
        match self.key.tenant {
            None => Ok(()),
            Some(_) => Err(self.denied("belongs to one tenant; this needs the server's admin key")),
        }
    }

    /// The record of the tenant that the request is about, whatever its state.
    pub fn record(&self) -> Result<Arc<Record>> {
        match (&self.named_tenant, self.key.tenant) {
            (Some(name), _) => self.record_named(name),
            (None, Some(own)) => self.host.control().tenant_by_id(own).ok_or_else(|| no_tenant(own)),
            (None, None) => self.record_named(DEFAULT_TENANT),
        }
    }

    /// The record of the tenant that the key belongs to. The operator's key belongs to none.
    pub fn own_tenant(&self) -> Option<Arc<Record>> {
        self.host.control().tenant_by_id(self.key.tenant?)
    }

    /// The record of a tenant that the key may act in. A tenant's key is not told whether another name exists.
    pub fn record_named(&self, name: &str) -> Result<Arc<Record>> {
        let record = self.host.control().tenant(name);
        if self.key.tenant.is_some_and(|own| record.as_ref().is_none_or(|record| record.id != own)) {
            return Err(self.denied(&format!("does not open the tenant `{name}`; use a key of that tenant")));
        }
        record.ok_or_else(|| no_tenant(name))
    }

    /// Like [`Self::record`], but only the operator may act in a tenant that is suspended or deleted.
    pub fn active_record(&self) -> Result<Arc<Record>> {
        let record = self.record()?;
        if self.key.tenant.is_some() {
            check_active(&record)?;
        }
        Ok(record)
    }

    /// Opens the tenant for an operation that any of its keys may attempt.
    pub(super) async fn open(&self) -> Result<TenantHandle> {
        self.host.tenant_for_operator(self.active_record()?.id).await
    }

    /// Opens the tenant for an operation that needs the role `admin`.
    pub async fn open_as_admin(&self) -> Result<TenantHandle> {
        self.require_admin()?;
        self.open().await
    }

    /// Refuses a request whose tenant cannot be opened. Operations check this themselves; the server calls it only to
    /// refuse a request before reading its body.
    pub async fn require_tenant(&self) -> Result<()> {
        self.open().await.map(drop)
    }

    /// Does a long computation for the request on the low-priority threads, in the turn of the tenant that it selects.
    pub async fn compute<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
        Ok(self.open().await?.compute(work).await)
    }

    /// Whether the request names its tenant, instead of leaving the choice to the key.
    pub(super) fn names_tenant(&self) -> bool {
        self.named_tenant.is_some()
    }

    /// Carries out an operation on the tenant's data, durably and in the key's name.
    pub(super) async fn perform<O: Operation>(&self, operation: O) -> Result<O::Output> {
        let tenant = self.open().await?;
        Ok(tenant.database().perform(operation, self.actor()).await?)
    }

    /// Like [`Self::perform`], for an operation that needs the role `admin`.
    pub(super) async fn perform_as_admin<O: Operation>(&self, operation: O) -> Result<O::Output> {
        self.require_admin()?;
        self.perform(operation).await
    }

    /// Refuses a key that lacks the role which the tenant requires for changing `production`, if it requires one. The
    /// role `admin` is no substitute.
    pub(super) fn require_production_role(&self) -> Result<()> {
        match &self.record()?.production_role {
            Some(role) if self.key.tenant.is_some() && !self.key.roles.contains(role) => {
                Err(self.denied(&format!("lacks the role `{role}`, which this tenant requires for `production`")))
            }
            _ => Ok(()),
        }
    }

    /// The name under which the key's changes are recorded.
    pub(super) fn author(&self) -> String {
        self.key.name.clone()
    }

    /// The key as the permissions of tables and the audit trail see it.
    pub(super) fn actor(&self) -> Actor {
        Actor::Key { name: self.key.name.clone(), roles: self.key.roles.clone() }
    }

    fn denied(&self, why: &str) -> Fault {
        Fault::new(Code::PERMISSION_DENIED, format!("the key `{}` {why}", self.key.name))
    }
}

fn no_tenant(name: impl std::fmt::Display) -> Fault {
    Fault::new(Code::TENANT_NOT_FOUND, format!("there is no tenant `{name}`; `runnel tenant list` shows the tenants"))
}
