//! Notices when a guest is about to wait, and moves its call to a waiting slot.
//!
//! A guest can block only on a timer, on the body of a request, or on a response. The functions that create these all
//! call [`HostState::begin_wait`] first, whatever the node was granted.

use runnel_types::Code;
use wasmtime::component::{Linker, Resource};
use wasmtime_wasi::clocks::WasiClocksView;
use wasmtime_wasi::p2::bindings::clocks::monotonic_clock::Host as _;
use wasmtime_wasi_http::WasiHttpView;
use wasmtime_wasi_http::p2::bindings::http::types::{HostOutgoingBody as _, OutgoingBody};

use super::wasi;
use crate::call::Stop;
use crate::slots::{Claim, WAITING_LIMIT};
use crate::store_data::{HostState, StoreData};

pub(super) fn add_to_linker(linker: &mut Linker<StoreData>) -> wasmtime::Result<()> {
    let mut clock = linker.instance(&wasi("clocks/monotonic-clock"))?;
    clock.func_wrap("subscribe-duration", |mut store, (nanoseconds,): (u64,)| {
        let data = store.data_mut();
        // Event loops use a timer of no duration in order to poll without blocking.
        if nanoseconds > 0 {
            data.host.begin_wait()?;
        }
        Ok((data.clocks().subscribe_duration(nanoseconds)?,))
    })?;
    clock.func_wrap("subscribe-instant", |mut store, (when,): (u64,)| {
        let data = store.data_mut();
        if when > data.clocks().now()? {
            data.host.begin_wait()?;
        }
        Ok((data.clocks().subscribe_instant(when)?,))
    })?;
    linker.instance(&wasi("http/types"))?.func_wrap(
        "[method]outgoing-body.write",
        |mut store, (body,): (Resource<OutgoingBody>,)| {
            let data = store.data_mut();
            data.host.begin_wait()?;
            Ok((data.http().write(body)?,))
        },
    )
}

impl HostState {
    /// Lets the call wait, or stops it if too many calls wait already. It cannot queue for a waiting slot, because it
    /// would keep its local slot meanwhile. The node's later calls do queue, before they start.
    pub(super) fn begin_wait(&mut self) -> Result<(), Stop> {
        if self.try_begin_wait() {
            return Ok(());
        }
        self.run.reporter().refused(WAITING_LIMIT);
        let message = "the node began to wait while too many other nodes were waiting; wait with a `sleep` node or by \
                       suspending, or raise --max-waiting-nodes and --max-memory";
        Err(Stop::failed(Code::NODE_RESOURCE_LIMIT, message))
    }

    /// Counts the call as waiting, with all the memory that it holds. It tells whether there was room for that.
    pub(super) fn try_begin_wait(&mut self) -> bool {
        let (slots, slot) = (&self.runtime.slots, &mut self.slot);
        let cost = slots.waiting_cost(slot.memories, self.memory.reserved());
        if slot.is_waiting {
            slot.permit.grow_to(cost);
        } else if let Some(permit) = slots.waiting.try_acquire(Claim { node: slot.node, cost, ..slot.permit.claim() }) {
            (slot.permit, slot.is_waiting, slot.local_wait) = (permit, true, None);
        } else if slot.local_wait.is_none() {
            slot.local_wait = slots.try_wait_locally(slot.memories);
        }
        let may_wait = slot.is_waiting || slot.local_wait.is_some();
        if may_wait {
            self.waiting.get_or_insert_with(|| self.run.begin_waiting());
        }
        may_wait
    }
}
