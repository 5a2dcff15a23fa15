//! Each tenant's account in the memory budget.

use std::collections::HashMap;

use parking_lot::Mutex;
use runnel_types::memory::MemoryAccount;
use ulid::Ulid;

use crate::Host;

/// The accounts by tenant. An account outlives the closing of its tenant, since requests and responses that are charged
/// to it may do so too.
#[derive(Default)]
pub(crate) struct MemoryAccounts(Mutex<HashMap<Option<Ulid>, MemoryAccount>>);

impl MemoryAccounts {
    /// The bytes that are charged to a tenant.
    pub(crate) fn used(&self, tenant: Ulid) -> usize {
        self.0.lock().get(&Some(tenant)).map_or(0, MemoryAccount::used)
    }
}

impl Host {
    /// The account of a tenant, whether or not it is open. All work without a known tenant shares one further account.
    pub fn memory_account(&self, tenant: Option<Ulid>) -> MemoryAccount {
        let record = tenant.and_then(|id| self.control().tenant_by_id(id));
        let open = || match &record {
            Some(record) => self.memory.account(self.telemetry.tenant(record.id, &record.name).reporter.clone()),
            None => self.memory.account(self.reporter.clone()),
        };
        self.accounts.0.lock().entry(record.as_ref().map(|record| record.id)).or_insert_with(open).clone()
    }
}
