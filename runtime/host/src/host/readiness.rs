//! Decides whether the instance can take work. The state of a tenant's database has no part in that.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use runnel_types::{Code, Fault, LimitReporter};
use tokio::sync::Mutex;

use super::Host;
use super::threads::Worker;
use crate::Result;

/// How long the result of a probe is reused, so that a flood of requests causes no flood of writes.
const PROBE_INTERVAL: Duration = Duration::from_millis(500);
/// A data folder that takes longer than this to answer counts as failing.
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Readiness {
    thread: Worker,
    /// When the last probe ended, and whether it succeeded.
    last_probe: Mutex<Option<(Instant, bool)>>,
    /// Whether the control database has failed, and no trial write has succeeded since.
    pub(super) control_failed: AtomicBool,
}

impl Readiness {
    pub(super) fn new(is_simulated: bool, reporter: LimitReporter) -> Self {
        let thread = Worker::start("probe_queue", is_simulated, reporter);
        Self { thread, last_probe: Mutex::default(), control_failed: AtomicBool::new(false) }
    }
}

impl Host {
    /// Fails if the process is stopping, has lost its lease, or cannot use its control database or its data folder.
    pub async fn check_readiness(&self) -> Result<()> {
        if !self.is_ready() || !self.control().holds_lease() {
            return Err(Fault::new(Code::UNAVAILABLE, "the server takes no work at present"));
        }
        let mut last = self.readiness.last_probe.lock().await;
        let is_usable = match *last {
            Some((at, is_usable)) if at.elapsed() < PROBE_INTERVAL => is_usable,
            _ => {
                let is_usable = self.probe().await;
                *last = Some((Instant::now(), is_usable));
                is_usable
            }
        };
        let message = "the data folder or the control database cannot be written to; the log has the cause";
        if is_usable { Ok(()) } else { Err(Fault::new(Code::UNAVAILABLE, message)) }
    }

    async fn probe(&self) -> bool {
        let (control, failed) = (self.control().clone(), &self.readiness.control_failed);
        let has_failed = failed.load(Ordering::Relaxed);
        let probe = self.readiness.thread.run(move || control.probe(has_failed));
        let cause = match tokio::time::timeout(PROBE_TIMEOUT, probe).await {
            Ok(Ok(Ok(()))) => {
                failed.fetch_and(!has_failed, Ordering::Relaxed);
                return true;
            }
            Ok(Ok(Err(error))) => error.to_string(),
            Ok(Err(fault)) => fault.message,
            Err(_) => "the data folder does not answer".to_owned(),
        };
        tracing::error!(cause, "this instance is not ready");
        false
    }
}
