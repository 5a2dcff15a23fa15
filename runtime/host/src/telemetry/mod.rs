//! What operators see: metrics, log lines and traces.

mod limits;
mod metrics;
mod otlp;
mod scrape;
mod tenant;
mod trace;

use std::collections::HashMap;
use std::sync::Arc;

use metrics::Metrics;
pub use otlp::Collector;
use otlp::Exporter;
use parking_lot::Mutex;
use runnel_types::LimitReporter;
pub(crate) use tenant::TenantTelemetry;
use ulid::Ulid;

/// The workspace of all tenants past the limit. No tenant can have this name.
const OTHERS: &str = "(other)";

/// What the operator decides about telemetry.
#[derive(Clone)]
pub struct TelemetryConfig {
    /// How many tenants have metrics under their own names.
    pub named_tenants: usize,
    /// Where spans go, if anywhere.
    pub collector: Option<Collector>,
}

impl Default for TelemetryConfig {
    fn default() -> Self {
        // Some 12,000 series, which any Prometheus takes in its stride.
        Self { named_tenants: 100, collector: None }
    }
}

pub(crate) struct Telemetry {
    shared: Arc<Shared>,
    named_tenants: usize,
    /// Every tenant that has been opened since the start.
    tenants: Mutex<HashMap<Ulid, Arc<TenantTelemetry>>>,
}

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

    pub(crate) fn tenant(&self, id: Ulid, name: &str) -> Arc<TenantTelemetry> {
        let mut tenants = self.tenants.lock();
        let workspace = if tenants.len() < self.named_tenants { name } else { OTHERS };
        tenants
            .entry(id)
            .or_insert_with(|| Arc::new(TenantTelemetry::new(self.shared.clone(), name, workspace)))
            .clone()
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
