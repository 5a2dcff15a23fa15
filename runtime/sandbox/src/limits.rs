//! What one node may use.

use std::time::Duration;

use runnel_types::{KIB, MIB};

/// The bounds on every node, built in or custom.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeLimits {
    /// All memories and tables of an instance together. Past it: `NODE_MEMORY_LIMIT`.
    pub memory_bytes: usize,
    /// Processor time of one call. Waiting for the host does not count. Past it: `NODE_CPU_LIMIT`.
    pub cpu_time: Duration,
    /// Elapsed time of one call, so that a guest cannot hold its instance for ever. Past it: `NODE_TIMEOUT`.
    pub call_time: Duration,
    /// A node's output or error, and likewise all of its replies. Past it: `NODE_OUTPUT_TOO_LARGE`.
    pub output_bytes: usize,
    /// Nesting of any JSON that a guest hands over. Past it: `VALUE_TOO_DEEP`.
    pub json_depth: usize,
    /// What one call writes to stdout and stderr. Past it: `NODE_LOG_LIMIT`.
    pub log_bytes: usize,
    /// The state that a node suspends with. Past it: `NODE_STATE_TOO_LARGE`.
    pub state_bytes: usize,
    /// HTTP bodies that the host holds for an instance at one time. Past it: `NODE_RESOURCE_LIMIT`.
    pub host_bytes: usize,
    /// One request or decompressed response body. Past it: `HTTP_REQUEST_TOO_LARGE` or `HTTP_RESPONSE_TOO_LARGE`.
    pub http_body_bytes: usize,
    /// A component's file. Past it: `COMPONENT_TOO_LARGE`.
    pub component_bytes: usize,
    /// Instances alive at once in the whole process. Past it, calls wait their turn.
    pub instances: u32,
}

impl Default for NodeLimits {
    fn default() -> Self {
        Self {
            memory_bytes: 128 * MIB,
            cpu_time: Duration::from_secs(10),
            // Longer than the slowest request that a node may wait for.
            call_time: Duration::from_secs(15 * 60),
            output_bytes: 10 * MIB,
            json_depth: 128,
            // Thousands of lines, yet small enough to keep in every run's history.
            log_bytes: 256 * KIB,
            // Room for a long conversation with a model. It is written with every checkpoint.
            state_bytes: MIB,
            // Several bodies of the largest size, and less than the guest's own memory.
            host_bytes: 64 * MIB,
            http_body_bytes: runnel_outbound::DEFAULT_BODY_BYTES,
            component_bytes: 64 * MIB,
            // Each reserves 4 GiB of address space, of which a process has 128 TiB.
            instances: 1000,
        }
    }
}
