//! The Prometheus metrics and their labels.

use prometheus::core::Collector;
use prometheus::{
    HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGaugeVec, Opts, Registry, Result, TextEncoder,
};

/// The label that names the tenant.
const TENANT_LABEL: &str = "workspace";

const DATABASE_SECONDS: &[f64] = &[0.0001, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5];
const RUN_SECONDS: &[f64] = &[0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10.0, 60.0, 600.0, 3600.0, 86400.0];
const LAG_SECONDS: &[f64] = &[0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10.0, 60.0];
const BYTES: &[f64] = &[256.0, 1024.0, 4096.0, 16384.0, 65536.0, 262_144.0, 1_048_576.0, 16_777_216.0];
const OPERATIONS: &[f64] = &[1.0, 4.0, 16.0, 64.0, 256.0, 1024.0];

pub(super) struct Metrics {
    registry: Registry,
    pub executions: IntCounterVec,
    pub active: IntGaugeVec,
    pub queued: IntGaugeVec,
    pub duration: HistogramVec,
    pub events: IntCounterVec,
    pub errors: IntCounterVec,
    pub sessions: IntGaugeVec,
    pub checkpoint_size: HistogramVec,
    pub connections: IntGaugeVec,
    pub query_duration: HistogramVec,
    pub commit_duration: HistogramVec,
    pub batch_size: HistogramVec,
    pub wal_size: IntGaugeVec,
    pub memory: IntGaugeVec,
    pub instances: IntCounterVec,
    pub timer_lag: HistogramVec,
    pub outbox: IntGaugeVec,
    pub failing: IntGaugeVec,
    pub backup_age: IntGaugeVec,
    pub dropped_spans: IntCounter,
    pub limits: super::limits::LimitMetrics,
}

fn registered<C: Collector + Clone + 'static>(registry: &Registry, collector: Result<C>) -> Result<C> {
    let collector = collector?;
    registry.register(Box::new(collector.clone()))?;
    Ok(collector)
}

impl Metrics {
    pub(super) fn new() -> Result<Self> {
        let registry = Registry::new_custom(Some("runtime".into()), None)?;
        let labels = |more: &[&'static str]| [&[TENANT_LABEL], more].concat();
        let counter =
            |name, help, more| registered(&registry, IntCounterVec::new(Opts::new(name, help), &labels(more)));
        let gauge = |name, help| registered(&registry, IntGaugeVec::new(Opts::new(name, help), &[TENANT_LABEL]));
        let histogram = |name, help, more, buckets: &[f64]| {
            registered(
                &registry,
                HistogramVec::new(HistogramOpts::new(name, help).buckets(buckets.into()), &labels(more)),
            )
        };
        Ok(Self {
            executions: counter("executions_total", "Runs that have ended.", &["trigger_type", "status"])?,
            active: gauge("executions_active", "Runs in progress, not counting those that wait.")?,
            queued: gauge("executions_queued", "Runs that await their turn.")?,
            duration: histogram(
                "execution_duration_seconds",
                "From a run's event to its end.",
                &["trigger_type"],
                RUN_SECONDS,
            )?,
            events: counter("trigger_events_total", "Events that reached a trigger.", &["trigger_type"])?,
            errors: counter("trigger_errors_total", "Events that a trigger refused.", &["trigger_type", "error_type"])?,
            sessions: gauge("sessions_active", "Open sessions.")?,
            checkpoint_size: histogram("checkpoint_size_bytes", "Checkpoints, compressed.", &[], BYTES)?,
            connections: gauge("turso_connections_active", "Open connections to the tenant's database.")?,
            query_duration: histogram("turso_query_duration_seconds", "Database operations.", &[], DATABASE_SECONDS)?,
            commit_duration: histogram("commit_duration_seconds", "Commits, with their fsync.", &[], DATABASE_SECONDS)?,
            batch_size: histogram("commit_batch_size", "Operations in a commit.", &[], OPERATIONS)?,
            wal_size: gauge("wal_size_bytes", "The write-ahead log of an open local database.")?,
            memory: gauge("memory_used_bytes", "The memory that is charged to the tenant.")?,
            instances: counter("sandbox_instances_total", "Instances that the sandbox has made.", &[])?,
            timer_lag: histogram("timer_lag_seconds", "How long after they were due timers fired.", &[], LAG_SECONDS)?,
            outbox: gauge("outbox_depth", "Outbound messages that are not yet delivered or given up.")?,
            failing: gauge("tenant_failing", "Tenants whose database does not open or takes no writes.")?,
            backup_age: gauge("backup_age_seconds", "The age of the newest scheduled backup.")?,
            dropped_spans: registered(
                &registry,
                IntCounter::new("spans_dropped_total", "Spans that were not exported."),
            )?,
            limits: super::limits::LimitMetrics::new(&registry)?,
            registry,
        })
    }

    /// Encodes the metrics in the text format of Prometheus. With `only`, it keeps just the series of that tenant.
    pub(super) fn encode(&self, only: Option<&str>) -> Result<String> {
        let mut families = self.registry.gather();
        if let Some(tenant) = only {
            for family in &mut families {
                family.mut_metric().retain(|series| {
                    series.get_label().iter().any(|label| label.name() == TENANT_LABEL && label.value() == tenant)
                });
            }
            families.retain(|family| !family.get_metric().is_empty());
        }
        TextEncoder::new().encode_to_string(&families)
    }
}
