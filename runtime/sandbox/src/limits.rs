//! The limits on the resources that a node may use.

use std::time::Duration;

use runnel_types::{KIB, MIB};

/// The limits that apply to every node, whether built in or custom.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeLimits {
    /// The total size of an instance's memories and tables. Exceeding it gives `NODE_MEMORY_LIMIT`.
    pub memory_bytes: usize,
    /// The processor time of one call, without waits for the host. Exceeding it gives `NODE_CPU_LIMIT`.
    pub cpu_time: Duration,
    /// The elapsed time of one call, so that a guest cannot hold its instance for ever. Exceeding it gives
    /// `NODE_TIMEOUT`.
    pub call_time: Duration,
    /// The size of a node's output or error, and separately the total size of its replies. Exceeding it gives
    /// `NODE_OUTPUT_TOO_LARGE`.
    pub output_bytes: usize,
    /// The nesting depth of any JSON that a guest passes to the host. Exceeding it gives `VALUE_TOO_DEEP`.
    pub json_depth: usize,
    /// The size of what one call writes to stdout and stderr. Exceeding it gives `NODE_LOG_LIMIT`.
    pub log_bytes: usize,
    /// The size of the state that a node suspends with. Exceeding it gives `NODE_STATE_TOO_LARGE`.
    pub state_bytes: usize,
    /// The total size of the HTTP bodies that the host holds for an instance at one time. Exceeding it gives
    /// `NODE_RESOURCE_LIMIT`.
    pub host_bytes: usize,
    /// The size of one request body or decompressed response body. Exceeding it gives `HTTP_REQUEST_TOO_LARGE` or
    /// `HTTP_RESPONSE_TOO_LARGE`.
    pub http_body_bytes: usize,
    /// The size of a component's file. Exceeding it gives `COMPONENT_TOO_LARGE`.
    pub component_bytes: usize,
    /// The number of instances in the whole process for calls that do not wait. Further calls queue for a free one.
    pub instances: u32,
    /// The number of further instances for calls that may wait for the network or a timer. The memory budget and the
    /// system's limits on memory mappings and open files can lower it.
    pub waiting_nodes: u32,
    /// The size of the server's memory budget, which determines the sizes of the sandbox's pools and caches.
    pub budget_bytes: usize,
}

impl Default for NodeLimits {
    fn default() -> Self {
        Self {
            memory_bytes: 128 * MIB,
            cpu_time: Duration::from_secs(10),
            // This is longer than the slowest request that a node may wait for.
            call_time: Duration::from_secs(15 * 60),
            output_bytes: 10 * MIB,
            json_depth: 128,
            // This holds thousands of lines, yet is small enough to keep in every run's history.
            log_bytes: 256 * KIB,
            // This holds a long conversation with a language model. The state is written with every checkpoint.
            state_bytes: MIB,
            // This holds several bodies of the largest size, and is less than the guest's own memory.
            host_bytes: 64 * MIB,
            http_body_bytes: runnel_outbound::DEFAULT_BODY_BYTES,
            component_bytes: 64 * MIB,
            instances: 1000,
            // One tenant can have over 5,000 of these, and together with the others they fit in the 65,530 memory
            // mappings that Linux allows by default. They reserve a quarter of a process's 128 TiB of address space.
            waiting_nodes: 7000,
            budget_bytes: 4096 * MIB,
        }
    }
}
