//! Gives every refusal and every wait that a limit causes a metric and a log line.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use prometheus::{CounterVec, IntCounterVec, Opts, Registry, Result};
use runnel_types::{LimitEvent, LimitReporter};

/// Each limit of a tenant logs a refusal and a wait this often at most, so that a flood does not fill the disk.
const LOG_INTERVAL: Duration = Duration::from_secs(1);

/// The counters of refusals and waits, by tenant and limit.
#[derive(Clone)]
pub(super) struct LimitMetrics {
    refusals: IntCounterVec,
    waits: IntCounterVec,
    wait_seconds: CounterVec,
}

impl LimitMetrics {
    pub(super) fn new(registry: &Registry) -> Result<Self> {
        let labels = &["workspace", "limit"];
        let refusals = IntCounterVec::new(Opts::new("limit_refusals_total", "Work that a limit refused."), labels)?;
        let waits = IntCounterVec::new(Opts::new("limit_waits_total", "Work that a limit made wait."), labels)?;
        let wait_seconds = CounterVec::new(Opts::new("limit_wait_seconds_total", "The time of ended waits."), labels)?;
        registry.register(Box::new(refusals.clone()))?;
        registry.register(Box::new(waits.clone()))?;
        registry.register(Box::new(wait_seconds.clone()))?;
        Ok(Self { refusals, waits, wait_seconds })
    }

    /// Makes the reporter of one tenant, or of the server as a whole. `label` is its `workspace` in the metrics.
    pub(super) fn reporter(&self, tenant: Option<&str>, label: &str) -> LimitReporter {
        if tenant.is_some() {
            // An alert on the rate of a counter misses its first step unless the series exists before it.
            let labels = &[label, "max_memory"];
            self.refusals.with_label_values(labels);
            self.waits.with_label_values(labels);
            self.wait_seconds.with_label_values(labels);
        }
        let (metrics, tenant, label) = (self.clone(), tenant.map(str::to_owned), label.to_owned());
        let logged_at = Mutex::new(HashMap::<_, Instant>::new());
        LimitReporter::new(move |limit, event| {
            let labels = &[label.as_str(), limit];
            let (counter, message) = match event {
                LimitEvent::Refused => (&metrics.refusals, "a limit refused work"),
                LimitEvent::WaitBegan => (&metrics.waits, "a limit made work wait"),
                LimitEvent::WaitEnded(time) => {
                    return metrics.wait_seconds.with_label_values(labels).inc_by(time.as_secs_f64());
                }
            };
            let counter = counter.with_label_values(labels);
            counter.inc();
            let mut logged_at = logged_at.lock();
            if logged_at.get(&(limit, message)).is_none_or(|last| last.elapsed() >= LOG_INTERVAL) {
                logged_at.insert((limit, message), Instant::now());
                drop(logged_at);
                tracing::warn!(tenant, limit, count = counter.get(), "{message}");
            }
        })
    }
}
