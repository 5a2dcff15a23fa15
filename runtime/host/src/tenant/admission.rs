//! Whether a tenant may start another run.

use std::collections::VecDeque;

use runnel_control::Limits;
use runnel_storage::executions;
use runnel_types::{Code, Fault, Timestamp};
use serde_json::json;

use super::Tenant;
use crate::Result;
use crate::scheduler::Admitted;

const HOUR_MS: Timestamp = 3_600_000;

/// The runs of the last hour, counted by the second.
pub(super) struct Window {
    seconds: VecDeque<(Timestamp, u64)>,
    total: u64,
}

impl Window {
    fn new(seconds: Vec<(Timestamp, u64)>) -> Self {
        Self { total: seconds.iter().map(|(_, count)| count).sum(), seconds: seconds.into() }
    }

    /// Counts a run, or tells in how many seconds the oldest leaves the window.
    fn take(&mut self, now: Timestamp, max: u64) -> Result<(), i64> {
        while let Some((_, count)) = self.seconds.pop_front_if(|(second, _)| *second + HOUR_MS <= now) {
            self.total -= count;
        }
        if self.total >= max {
            return Err(self.seconds.front().map_or(1, |(second, _)| (second + HOUR_MS - now + 999) / 1000));
        }
        self.total += 1;
        match self.seconds.back_mut() {
            Some((second, count)) if now < *second + 1000 => *count += 1,
            _ => self.seconds.push_back((now / 1000 * 1000, 1)),
        }
        Ok(())
    }

    fn refund(&mut self) {
        if let Some((_, count)) = self.seconds.iter_mut().rfind(|(_, count)| *count > 0) {
            *count -= 1;
            self.total -= 1;
        }
    }
}

impl Tenant {
    /// Admits a run against the hourly limit and the depth of the queue.
    pub(crate) async fn admit(&self, may_start: bool) -> Result<Admitted> {
        let limits = &self.record().limits;
        self.database.check_quota()?;
        self.count_hourly(limits.max_executions_per_hour).await?;
        let depth = self.queue_depth(limits);
        self.host.scheduler.admit(self.id(), depth, may_start).ok_or_else(|| {
            self.refund();
            exceeded("max_queue_depth", depth as u64, "runs await their turn", 1)
        })
    }

    /// Takes back the count of an admission that started no run.
    pub(crate) fn refund(&self) {
        self.hourly.lock().iter_mut().for_each(Window::refund);
    }

    pub(crate) fn queue_depth(&self, limits: &Limits) -> usize {
        match usize::try_from(limits.max_queue_depth) {
            Ok(depth @ 1..) => depth,
            _ => self.host.limits().max_queued,
        }
    }

    async fn count_hourly(&self, max: u64) -> Result<()> {
        if max == 0 {
            *self.hourly.lock() = None;
            return Ok(());
        }
        let now = self.now();
        // Starting from the stored runs keeps a restart from resetting the count.
        let counting = self.hourly.lock().is_some();
        let stored = if counting {
            Vec::new()
        } else {
            self.read(move |tx| executions::queued_since(tx, now - HOUR_MS)).await?
        };
        let taken = self.hourly.lock().get_or_insert_with(|| Window::new(stored)).take(now, max);
        taken.map_err(|wait| exceeded("max_executions_per_hour", max, "runs have started in the last hour", wait))
    }
}

fn exceeded(limit: &str, max: u64, what: &str, retry_after_sec: i64) -> Fault {
    let message =
        format!("{max} {what}, which is the limit `{limit}`; try again later, or raise it with `runnel tenant limits`");
    Fault::new(Code::LIMIT_EXCEEDED, message)
        .with_details(json!({ "limit": limit, "max": max, "retry_after_sec": retry_after_sec }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_counts_for_an_hour() {
        let mut window = Window::new(vec![(0, 1)]);
        assert_eq!(window.take(600_000, 2), Ok(()));
        assert_eq!(window.take(1_200_000, 2), Err(2400));
        assert_eq!(window.take(HOUR_MS, 2), Ok(()));
        assert_eq!(window.take(HOUR_MS, 2), Err(600));
        window.refund();
        assert_eq!(window.take(HOUR_MS, 2), Ok(()));
    }
}
