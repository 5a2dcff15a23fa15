//! Produces the metrics, log lines and traces that operators see.

mod limits;
mod metrics;
mod otlp;
mod scrape;
mod tenant;
pub(crate) mod trace;

use std::collections::HashMap;
use std::sync::Arc;

use metrics::Metrics;
pub use otlp::Collector;
use otlp::Exporter;
use parking_lot::Mutex;
use runnel_types::LimitReporter;
pub(crate) use tenant::TenantTelemetry;
use ulid::Ulid;

/// The label value that all tenants past the limit share. No tenant can have this name.
const OTHER_TENANTS: &str = "(other)";

/// The operator's settings for telemetry.
#[derive(Clone)]
pub struct TelemetryConfig {
    /// How many tenants have metrics under their own names.
    pub named_tenants: usize,
    /// The collector that spans are sent to. Without one, no spans are made.
    pub collector: Option<Collector>,
}

impl Default for TelemetryConfig {
    fn default() -> Self {
        // This makes about 12,000 series, which is little for a Prometheus server.
        Self { named_tenants: 100, collector: None }
    }
}

/// The telemetry of a host.
///
/// The host starts it, takes a [`TenantTelemetry`] from it whenever it opens a tenant, and calls [`Self::finish`] at
/// the end of a shutdown so that the last spans are sent.
pub(crate) struct Telemetry {
    shared: Arc<Shared>,
    named_tenants: usize,
    /// Every tenant that has been opened since the start.
    tenants: Mutex<HashMap<Ulid, Arc<TenantTelemetry>>>,
}

/// The metrics and the span exporter, which all tenants write to.
struct Shared {
    metrics: Metrics,
    exporter: Option<Exporter>,
}

impl Telemetry {
    pub(crate) fn start(TelemetryConfig { named_tenants, collector }: TelemetryConfig) -> Self {
        let metrics = Metrics::new().expect("the names of the metrics are valid and distinct");
        let exporter = collector.map(|collector| Exporter::start(collector, metrics.dropped_spans.clone()));
        Self { shared: Arc::new(Shared { metrics, exporter }), named_tenants, tenants: Mutex::default() }
    }

    /// Gives a tenant's telemetry. The first `named_tenants` tenants to be opened get their own label in metrics.
    pub(crate) fn tenant(&self, id: Ulid, name: &str) -> Arc<TenantTelemetry> {
        let mut tenants = self.tenants.lock();
        let label = if tenants.len() < self.named_tenants { name } else { OTHER_TENANTS };
        tenants.entry(id).or_insert_with(|| Arc::new(TenantTelemetry::new(self.shared.clone(), name, label))).clone()
    }

    /// Makes the reporter for the limits that refuse or delay work before its tenant is known.
    pub(crate) fn server_reporter(&self) -> LimitReporter {
        self.shared.metrics.limits.reporter(None, "(server)")
    }

    pub(crate) async fn finish(&self) {
        if let Some(exporter) = &self.shared.exporter {
            exporter.finish().await;
        }
    }
}
