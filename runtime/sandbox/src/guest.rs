//! The host's state for one instance.

use std::sync::Arc;

use runnel_flow::Grants;
use runnel_storage::StepJournal;
use runnel_types::replies::Reply;
use runnel_types::{ByteSize, Code, KIB, MIB, Step};
use wasmtime::ResourceLimiter;
use wasmtime::component::ResourceTable;
use wasmtime_wasi::{WasiCtx, WasiCtxView, WasiView};
use wasmtime_wasi_http::{WasiHttpCtx, WasiHttpCtxView, WasiHttpView};

use crate::RunContext;
use crate::call::Stop;
use crate::interfaces::{Traffic, Transcript};
use crate::sandbox::Runtime;
use crate::schedule::Meter;

/// Streams, timers, requests and the like. A request in flight needs about four.
pub(crate) const MAX_RESOURCES: usize = 512;
/// One set of headers. Servers seldom accept more than half of it.
const MAX_HEADER_BYTES: usize = 64 * KIB;
/// One draw of random bytes, which cannot be interrupted.
const MAX_RANDOM_BYTES: u64 = MIB as u64;

/// The data of an instance's store.
pub(crate) struct Guest {
    pub scope: Scope,
    pub memory: MemoryBudget,
    pub table: ResourceTable,
    /// Made on first use: seeding its generators would be a good part of the cost of a short call.
    wasi: Option<WasiCtx>,
    http: WasiHttpCtx,
}

/// What Runnel's own host interfaces work with.
pub(crate) struct Scope {
    pub runtime: Arc<Runtime>,
    pub meter: Arc<Meter>,
    pub transcript: Arc<Transcript>,
    /// Made when the instance sends its first request.
    pub traffic: Option<Arc<Traffic>>,
    /// Absent between calls and during `describe`.
    pub access: Option<Access>,
}

/// What the current call may reach, and what it has asked to say.
pub(crate) struct Access {
    pub step: Step,
    pub grants: Option<Arc<Grants>>,
    pub journal: StepJournal,
    pub run: Arc<dyn RunContext>,
    pub replies: Vec<Reply>,
    pub reply_bytes: usize,
}

impl Guest {
    pub(crate) fn new(scope: Scope) -> Self {
        let mut table = ResourceTable::new();
        table.set_max_capacity(MAX_RESOURCES);
        let mut http = WasiHttpCtx::new();
        http.set_field_size_limit(MAX_HEADER_BYTES);
        let memory = MemoryBudget { used: 0, limit: scope.runtime.limits.memory_bytes };
        Self { scope, memory, table, wasi: None, http }
    }
}

impl WasiView for Guest {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        // The default context has no files, no network, no arguments and an empty environment.
        let ctx = self.wasi.get_or_insert_with(|| WasiCtx::builder().max_random_size(MAX_RANDOM_BYTES).build());
        WasiCtxView { ctx, table: &mut self.table }
    }
}

impl WasiHttpView for Guest {
    fn http(&mut self) -> WasiHttpCtxView<'_> {
        WasiHttpCtxView { ctx: &mut self.http, table: &mut self.table, hooks: &mut self.scope }
    }
}

/// One allowance for all memories and tables of an instance.
pub(crate) struct MemoryBudget {
    used: usize,
    limit: usize,
}

impl MemoryBudget {
    pub(crate) fn is_half_spent(&self) -> bool {
        self.used > self.limit / 2
    }

    /// Traps instead of refusing: a refused guest aborts anyway, and without saying why.
    fn spend(&mut self, bytes: usize) -> wasmtime::Result<bool> {
        self.used = self.used.saturating_add(bytes);
        if self.used > self.limit {
            let message = format!(
                "the node needs more than its {} of memory; give it less data at a time, or raise --max-node-memory",
                ByteSize(self.limit)
            );
            return Err(Stop::failed(Code::NODE_MEMORY_LIMIT, message).into());
        }
        Ok(true)
    }
}

impl ResourceLimiter for MemoryBudget {
    fn memory_growing(&mut self, current: usize, desired: usize, _: Option<usize>) -> wasmtime::Result<bool> {
        self.spend(desired.saturating_sub(current))
    }

    fn table_growing(&mut self, current: usize, desired: usize, _: Option<usize>) -> wasmtime::Result<bool> {
        self.spend(desired.saturating_sub(current).saturating_mul(size_of::<usize>()))
    }
}
