//! Configures the wasmtime engine and its pooling allocator.

use runnel_types::{KIB, MIB};
use wasmtime::{Config, Enabled, Engine, PoolingAllocationConfig, WasmBacktraceDetails};

use crate::NodeLimits;

/// The most memories that a component may have. Toolchains use one. Each memory takes one slot of the pool.
pub(crate) const MAX_MEMORIES: u32 = 4;
/// Rust components have two tables, and those of dynamic languages a few more.
pub(crate) const TABLES_PER_SLOT: u32 = 4;
/// A dynamically linked interpreter has one core instance for each native library.
const MAX_CORE_INSTANCES: u32 = 256;
/// This is ten times the size of the function table of a JavaScript or Python interpreter.
const MAX_TABLE_ELEMENTS: usize = 200_000;
/// The limit on wasmtime's own metadata for one instance, which grows with the number of functions.
const MAX_METADATA_BYTES: usize = 16 * MIB;
/// The native stack for guest frames. It is enough for an interpreter to reach its own recursion limit.
const WASM_STACK_BYTES: usize = MIB;
/// Host functions run on the same stack, above the deepest guest frame, and may walk nested JSON.
const HOST_STACK_BYTES: usize = MIB;
/// Up to this many bytes of dirty pages are zeroed in place when a slot is reused, which is faster than faulting them
/// in again. Built-in nodes touch less memory than this.
const RESIDENT_MEMORY_BYTES: usize = 512 * KIB;
const RESIDENT_TABLE_BYTES: usize = 64 * KIB;
/// The size of the address space of a 32-bit memory.
const ADDRESSABLE_BYTES: u64 = 1 << 32;

/// Creates an engine with a pool of `slots` instances. If the system refuses the address space for the pool, the engine
/// allocates instances on demand instead.
pub(crate) fn new(limits: &NodeLimits, slots: u32) -> wasmtime::Result<Engine> {
    let mut config = Config::new();
    config
        .epoch_interruption(true)
        .wasm_memory64(false)
        .max_wasm_stack(WASM_STACK_BYTES)
        .async_stack_size(WASM_STACK_BYTES + HOST_STACK_BYTES)
        .wasm_backtrace_details(WasmBacktraceDetails::Disable)
        .generate_address_map(false);

    Engine::new(config.clone().allocation_strategy(pool(slots))).or_else(|error| {
        tracing::warn!("the address space for pooled instances was refused, so nodes start more slowly: {error:#}");
        // The usual reservation of 4 GiB for each memory would be refused as well.
        let reservation = (limits.memory_bytes as u64).min(ADDRESSABLE_BYTES);
        Engine::new(config.memory_reservation(0).memory_guard_size(0).memory_reservation_for_growth(reservation / 16))
    })
}

fn pool(slots: u32) -> PoolingAllocationConfig {
    let mut pool = PoolingAllocationConfig::new();
    pool.total_component_instances(slots)
        .total_stacks(slots)
        .total_memories(slots)
        .total_tables(slots.saturating_mul(TABLES_PER_SLOT))
        .total_core_instances(slots.saturating_mul(MAX_CORE_INSTANCES))
        .max_core_instances_per_component(MAX_CORE_INSTANCES)
        .max_memories_per_module(MAX_MEMORIES)
        .max_tables_per_module(MAX_MEMORIES * TABLES_PER_SLOT)
        .table_elements(MAX_TABLE_ELEMENTS)
        .max_core_instance_size(MAX_METADATA_BYTES)
        .max_component_instance_size(MAX_METADATA_BYTES);
    // Without the pagemap scan, every page up to these sizes would be zeroed and stay resident, even if unused.
    if PoolingAllocationConfig::is_pagemap_scan_available() {
        pool.pagemap_scan(Enabled::Auto)
            .linear_memory_keep_resident(RESIDENT_MEMORY_BYTES)
            .table_keep_resident(RESIDENT_TABLE_BYTES);
    }
    pool
}
