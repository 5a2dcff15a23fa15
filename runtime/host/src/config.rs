//! The host's settings, which the operator gives as flags.

use std::sync::Arc;
use std::time::Duration;

use runnel_control::Control;
use runnel_flow::FlowLimits;
use runnel_sandbox::Sandbox;
use runnel_storage::DataLimits;

use crate::BotPolicy;

/// The parts and settings of a host.
pub struct HostConfig {
    /// The control database.
    pub control: Arc<Control>,
    /// The sandbox in which nodes run.
    pub sandbox: Arc<Sandbox>,
    /// The start of webhook URLs and resume links.
    pub public_url: String,
    /// How Telegram bots are connected.
    pub bots: BotPolicy,
    /// The settings of metrics and traces.
    pub telemetry: crate::TelemetryConfig,
    /// The limits that hold for every tenant.
    pub limits: HostLimits,
    /// Who must acknowledge a change to a table before it is applied.
    pub ddl: crate::DdlProvider,
    /// Where and how often tenants are backed up, if they are.
    pub backups: Option<crate::BackupSchedule>,
}

/// The limits that hold for every tenant.
#[derive(Clone, Debug)]
pub struct HostLimits {
    /// The limits on flow files.
    pub flow: FlowLimits,
    /// The limits on stored values and on the depth of JSON.
    pub data: DataLimits,
    /// The budget for all the memory that tenants and callers can make the process hold.
    pub max_memory_bytes: usize,
    /// The size of a compressed request body once it is unpacked.
    pub max_body_bytes: usize,
    /// The total size of the large request bodies that are being read or whose runs are in memory.
    pub max_pending_bytes: usize,
    /// How long a run is kept after its end.
    pub history_age: Duration,
    /// The disk space that one tenant's ended runs may take.
    pub history_bytes: u64,
    /// How many passes one loop may make.
    pub max_loop_passes: u32,
    /// The size of what an expression or a loop may produce.
    pub max_output_bytes: usize,
    /// How deep sub-flows nest.
    pub max_subflow_depth: usize,
    /// How many runs may be in progress on this server. One tenant gets at most three quarters, so others always find
    /// room.
    pub max_running: usize,
    /// How many runs may be queued for a tenant that has no `max_queue_depth`. Each takes about 100 bytes.
    pub max_queued: usize,
    /// How long the caller of a synchronous webhook is kept waiting before it is told 202.
    pub sync_timeout: Duration,
    /// How long a tenant's database stays open with nothing to do.
    pub tenant_idle: Duration,
    /// How many tenants stay open before idle ones are evicted. Each takes up to five file descriptors.
    pub max_open_tenants: usize,
    /// How many of the 512 blocking threads may be waiting for tenants' remote databases.
    pub max_remote_db_threads: usize,
}

impl Default for HostLimits {
    fn default() -> Self {
        Self {
            flow: FlowLimits::default(),
            data: DataLimits::default(),
            max_memory_bytes: 4 << 30,
            max_body_bytes: 10 << 20,
            max_pending_bytes: 128 << 20,
            history_age: Duration::from_hours(30 * 24),
            history_bytes: 10 << 30,
            max_loop_passes: 100_000,
            max_output_bytes: 10 << 20,
            max_subflow_depth: 10,
            max_running: 1024,
            max_queued: 100_000,
            sync_timeout: Duration::from_secs(60),
            tenant_idle: Duration::from_secs(60),
            max_open_tenants: 128,
            max_remote_db_threads: 128,
        }
    }
}
