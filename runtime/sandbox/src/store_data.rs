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
use crate::interfaces::{CapturedOutput, HttpUsage};
use crate::sandbox::Runtime;
use crate::schedule::CpuMeter;

/// How many resources, such as streams, timers and requests, an instance may hold. A request in flight needs about
/// four.
pub(crate) const MAX_RESOURCES: usize = 512;
/// The largest set of HTTP headers. Servers seldom accept more than half of this size.
const MAX_HEADER_BYTES: usize = 64 * KIB;
/// The most random bytes that a guest may ask for at once, because generating them cannot be interrupted.
const MAX_RANDOM_BYTES: u64 = MIB as u64;

/// The data in the wasmtime `Store` of one instance. Every host function reaches its state through it.
pub(crate) struct StoreData {
    pub host: HostState,
    pub memory: MemoryBudget,
    pub table: ResourceTable,
    /// The WASI context is created on first use, because seeding its random generators would be a large part of the
    /// cost of a short call.
    wasi: Option<WasiCtx>,
    http: WasiHttpCtx,
}

/// The state on which Runnel's own host interfaces are implemented. It lives as long as the instance, while `meter` and
/// `call` are replaced for each call.
pub(crate) struct HostState {
    pub runtime: Arc<Runtime>,
    pub meter: Arc<CpuMeter>,
    pub captured: Arc<CapturedOutput>,
    /// The accounting of the instance's HTTP requests. It is created when the instance sends its first request.
    pub http_usage: Option<Arc<HttpUsage>>,
    /// The state of the current call. It is `None` between calls and during `describe`.
    pub call: Option<CallState>,
}

/// The state of one call: what the node may access, and the replies that it has queued.
pub(crate) struct CallState {
    pub step: Step,
    pub grants: Option<Arc<Grants>>,
    pub journal: StepJournal,
    pub run: Arc<dyn RunContext>,
    pub replies: Vec<Reply>,
    pub reply_bytes: usize,
}

impl StoreData {
    pub(crate) fn new(host: HostState) -> Self {
        let mut table = ResourceTable::new();
        table.set_max_capacity(MAX_RESOURCES);
        let mut http = WasiHttpCtx::new();
        http.set_field_size_limit(MAX_HEADER_BYTES);
        let memory = MemoryBudget { used: 0, limit: host.runtime.limits.memory_bytes };
        Self { host, memory, table, wasi: None, http }
    }
}

impl WasiView for StoreData {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        // The default context has no files, no network, no arguments and an empty environment.
        let ctx = self.wasi.get_or_insert_with(|| WasiCtx::builder().max_random_size(MAX_RANDOM_BYTES).build());
        WasiCtxView { ctx, table: &mut self.table }
    }
}

impl WasiHttpView for StoreData {
    fn http(&mut self) -> WasiHttpCtxView<'_> {
        WasiHttpCtxView { ctx: &mut self.http, table: &mut self.table, hooks: &mut self.host }
    }
}

/// A single limit on the total size of all memories and tables of an instance.
pub(crate) struct MemoryBudget {
    used: usize,
    limit: usize,
}

impl MemoryBudget {
    pub(crate) fn is_half_spent(&self) -> bool {
        self.used > self.limit / 2
    }

    /// Counts `bytes` against the limit. Exceeding it traps, because a guest whose allocation is merely refused aborts
    /// anyway, and does not say why.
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
