//! Charges the memory of one instance to its run, and limits its memories and tables.

use std::sync::Arc;

use runnel_types::memory::MemoryReservation;
use runnel_types::{ByteSize, Code, KIB};
use wasmtime::ResourceLimiterAsync;

use crate::call::Stop;
use crate::engine::{MAX_TABLE_ELEMENTS, WASM_STACK_BYTES};
use crate::run::CallMemory;
use crate::{Component, NodeLimits};

/// What every instance costs: its store, its page tables, and the pages of stack and data that a built-in node touches.
const INSTANCE_BYTES: usize = 256 * KIB;
/// The growth that is reserved together with the instance, so that a small call reserves memory only once.
const PREPAID_GROWTH_BYTES: usize = 192 * KIB;
/// The growth beyond its first reservation up to which an instance counts as small.
const SMALL_GROWTH_BYTES: usize = 512 * KIB;
/// Copies up to this size are covered by [`INSTANCE_BYTES`].
const FREE_COPY_BYTES: usize = 16 * KIB;

/// The most that a resource such as a set of headers or a body's stream holds in the host.
const RESOURCE_BYTES: usize = 64 * KIB;
/// This many resources are not charged. It is what a guest with its most requests in flight has.
const FREE_RESOURCES: usize = 40;

/// What a fresh instance is charged.
#[derive(Clone, Copy)]
pub(crate) struct Footprint {
    /// The part that does not depend on the size of the instance's memories and tables.
    fixed: usize,
    /// The part of its memories that is not charged, because the guest is known to leave it untouched.
    untouched: usize,
    /// The size of the first reservation.
    pub initial: usize,
}

impl Footprint {
    /// A built-in node touches little of its initial memory, which is stack and constant data. A user's code may touch
    /// all of it, fill its native stack and fill its log, and the host would not notice.
    pub(crate) fn of(component: &Component, runs_user_code: bool, limits: &NodeLimits) -> Self {
        let declared = component.initial_memory_bytes().min(limits.memory_bytes);
        let (fixed, untouched) = match runs_user_code {
            true => (INSTANCE_BYTES + WASM_STACK_BYTES + limits.log_bytes, 0),
            false => (INSTANCE_BYTES, declared),
        };
        Self { fixed, untouched, initial: fixed + declared - untouched + PREPAID_GROWTH_BYTES }
    }
}

/// A kind of data of which the host holds a copy during a call.
#[derive(Clone, Copy)]
pub(crate) enum HostCopy {
    /// The call's input and saved state.
    Input,
    /// The replies that the call has queued.
    Replies,
    /// The parsed arguments of the host call that is being made, or the details of the call's error.
    Arguments,
    /// The result of the latest host call, or the text of the call's outcome.
    Result,
}

impl HostCopy {
    /// What a copy of this size adds to its instance's charge.
    pub(crate) fn charge(bytes: usize) -> usize {
        bytes.saturating_sub(FREE_COPY_BYTES)
    }
}

/// The memory of one instance. Wasmtime asks it before a memory or table grows, and host functions tell it of the
/// copies that they hold. Both wait here until the run has room, which uses none of the node's processor time.
pub(crate) struct InstanceMemory {
    footprint: Footprint,
    /// The total size of the instance's memories and tables.
    guest_bytes: usize,
    guest_limit: usize,
    /// The size of each [`HostCopy`].
    copies: [usize; 4],
    /// What is charged for the resources that the instance holds.
    resource_bytes: usize,
    reservation: MemoryReservation,
    /// It is `None` between calls. It is declared last, so that the memory is free when other calls learn of the end.
    pub call: Option<Arc<CallMemory>>,
}

impl InstanceMemory {
    pub(crate) fn new(footprint: Footprint, reservation: MemoryReservation, call: Arc<CallMemory>) -> Self {
        let guest_limit = call.run.runtime.limits.memory_bytes;
        Self {
            footprint,
            guest_bytes: 0,
            guest_limit,
            copies: [0; 4],
            resource_bytes: 0,
            reservation,
            call: Some(call),
        }
    }

    pub(crate) fn reserved(&self) -> usize {
        self.reservation.bytes()
    }

    /// Moves the instance's charge to a reservation of the same size in another scope.
    pub(crate) fn replace_reservation(&mut self, reservation: MemoryReservation) {
        self.reservation = reservation;
    }

    /// Whether the instance has grown by little, so that keeping it for other runs is worth its memory.
    pub(crate) fn is_small(&self) -> bool {
        self.reserved() <= self.footprint.initial + SMALL_GROWTH_BYTES
    }

    pub(crate) fn is_half_spent(&self) -> bool {
        self.guest_bytes > self.guest_limit / 2
    }

    /// Charges `bytes` for a kind of copy, in place of what was charged for it before.
    pub(crate) async fn set_copy(&mut self, copy: HostCopy, bytes: usize) -> Result<(), Stop> {
        self.copies[copy as usize] = bytes;
        self.settle().await
    }

    /// Charges `bytes` more for a kind of copy.
    pub(crate) async fn add_copy(&mut self, copy: HostCopy, bytes: usize) -> Result<(), Stop> {
        self.set_copy(copy, self.copies[copy as usize].saturating_add(bytes)).await
    }

    /// Charges for the `count` resources that the guest holds. It is called at each tick of the epoch while the guest
    /// runs, and cannot wait there, so a guest that hoards resources while memory is scarce is stopped.
    pub(crate) fn charge_resources(&mut self, count: usize) -> Result<(), Stop> {
        let bytes = count.saturating_sub(FREE_RESOURCES) * RESOURCE_BYTES;
        if std::mem::replace(&mut self.resource_bytes, bytes) != bytes {
            self.reservation.try_resize(self.needed()).map_err(|refusal| Stop::Failed(refusal.for_run()))?;
        }
        Ok(())
    }

    /// Stops charging for the call's copies. The driver charges for those that it keeps.
    pub(crate) fn end_call(&mut self) {
        self.copies = [0; 4];
        self.reservation.force_resize(self.needed().min(self.reserved()));
        self.call = None;
    }

    fn needed(&self) -> usize {
        let Footprint { fixed, untouched, initial } = self.footprint;
        let copies = self.copies.iter().copied().map(HostCopy::charge);
        let instance = (fixed + self.guest_bytes.saturating_sub(untouched)).max(initial) + self.resource_bytes;
        copies.fold(instance, usize::saturating_add)
    }

    async fn settle(&mut self) -> Result<(), Stop> {
        let needed = self.needed();
        match &self.call {
            // The future is boxed, because every host function would carry its size and few of them run it.
            Some(call) if needed != self.reservation.bytes() => {
                Box::pin(call.resize(&mut self.reservation, needed)).await
            }
            _ => Ok(()),
        }
    }

    /// Counts `bytes` against the limit. Exceeding it traps, because a guest whose allocation is merely refused aborts
    /// anyway, and does not say why.
    async fn grow(&mut self, bytes: usize) -> wasmtime::Result<bool> {
        self.guest_bytes = self.guest_bytes.saturating_add(bytes);
        if self.guest_bytes > self.guest_limit {
            self.call.iter().for_each(|call| call.run.reporter().refused("max_node_memory"));
            let message = format!(
                "the node needs more than its {} of memory; give it less data at a time, or raise --max-node-memory",
                ByteSize(self.guest_limit)
            );
            return Err(Stop::failed(Code::NODE_MEMORY_LIMIT, message).into());
        }
        self.settle().await?;
        Ok(true)
    }
}

#[wasmtime_wasi::async_trait]
impl ResourceLimiterAsync for InstanceMemory {
    async fn memory_growing(&mut self, current: usize, desired: usize, _: Option<usize>) -> wasmtime::Result<bool> {
        self.grow(desired.saturating_sub(current)).await
    }

    async fn table_growing(&mut self, current: usize, desired: usize, _: Option<usize>) -> wasmtime::Result<bool> {
        // The pool has this limit, and an instance must behave the same outside it.
        Ok(self.grow(desired.saturating_sub(current).saturating_mul(size_of::<usize>())).await?
            && desired <= MAX_TABLE_ELEMENTS)
    }
}
