//! Reads the gauges when somebody asks for the metrics. It opens no tenant and keeps none open.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use runnel_storage::RowCounts;
use runnel_types::{Code, Fault};
use ulid::Ulid;

use super::{OTHER_TENANTS, TenantTelemetry};
use crate::{Host, Result};

/// How many tenants' databases are queried at the same time.
const COUNT_CONCURRENCY: usize = 16;
/// Databases that are slower than this keep their last counts, so that the other metrics still arrive.
const COUNT_TIMEOUT: Duration = Duration::from_secs(3);

impl Host {
    /// Returns the metrics of one tenant, or of all tenants, in Prometheus's text format.
    pub(crate) async fn metrics(self: &Arc<Self>, only: Option<&runnel_control::Tenant>) -> Result<String> {
        let mut tenants: Vec<_> =
            self.telemetry.tenants.lock().iter().map(|(id, telemetry)| (*id, telemetry.clone())).collect();
        tenants.retain(|(_, tenant)| only.is_none_or(|only| only.name == tenant.label));
        let counting = stream::iter(tenants.clone())
            .for_each_concurrent(COUNT_CONCURRENCY, |(id, telemetry)| self.count(id, telemetry));
        if tokio::time::timeout(COUNT_TIMEOUT, counting).await.is_err() {
            tracing::warn!("a database was too slow to count its sessions and outbox for the metrics");
        }

        let metrics = &self.telemetry.shared.metrics;
        let gauges = [
            &metrics.active,
            &metrics.queued,
            &metrics.sessions,
            &metrics.outbox,
            &metrics.connections,
            &metrics.wal_size,
            &metrics.memory,
            &metrics.failing,
        ];
        let mut totals = HashMap::<&str, [i64; 8]>::new();
        for (id, tenant) in &tenants {
            let ((active, queued), row_counts) = (self.scheduler.load(*id), *tenant.row_counts.lock());
            let (connections, wal) = self
                .peek_tenant(*id)
                .map_or((0, 0), |open| (open.database().connections(), open.database().wal_bytes()));
            let instances = self.peek_tenant(*id).map_or(0, |open| open.runs.sandbox_share.take_instance_count());
            metrics.instances.with_label_values(&[&tenant.label]).inc_by(instances);
            let values = [
                active as i64,
                queued as i64,
                row_counts.sessions,
                row_counts.outbox,
                connections as i64,
                wal as i64,
                self.accounts.used(*id) as i64,
                self.known_problem(*id).is_some().into(),
            ];
            totals.entry(&tenant.label).or_default().iter_mut().zip(values).for_each(|(total, value)| *total += value);
        }
        for (workspace, values) in totals {
            gauges.iter().zip(values).for_each(|(gauge, value)| gauge.with_label_values(&[workspace]).set(value));
        }
        // The lock is held until the text is written, so that no other scrape clears the gauge meanwhile.
        let (backup_times, now) = (self.backup_times.lock(), self.now());
        metrics.backup_age.reset();
        for (index, (name, time)) in backup_times.iter().enumerate() {
            let label = if index < self.telemetry.named_tenants { name.as_str() } else { OTHER_TENANTS };
            let age = metrics.backup_age.with_label_values(&[label]);
            age.set(age.get().max((now - time) / 1000));
        }
        let text = metrics.encode(only.map(|tenant| tenant.name.as_str()));
        text.map_err(|error| Fault::new(Code::INTERNAL, format!("the metrics cannot be written: {error}")))
    }

    async fn count(&self, id: Ulid, tenant: Arc<TenantTelemetry>) {
        let Some(database) = self.peek_tenant(id).map(|open| open.database().clone()) else { return };
        if let Ok(row_counts) = database.read(RowCounts::query).await {
            *tenant.row_counts.lock() = row_counts;
        }
    }
}
