//! Tries the rows of the pipe log again when the log's timer fires.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use runnel_storage::pipes::{PipeLog, Replay};

use crate::Tenant;

/// Lets one replay run and at most one more wait. A pipe that fails in every run would otherwise pile up tasks.
pub(super) struct Replayer {
    pub(super) log: PipeLog,
    is_queued: AtomicBool,
    running: tokio::sync::Mutex<()>,
}

impl Replayer {
    pub(super) fn new(log: PipeLog) -> Self {
        Self { log, is_queued: AtomicBool::new(false), running: tokio::sync::Mutex::new(()) }
    }
}

/// Replays the rows that are due, in a background task.
pub(in crate::tenant) fn spawn_replay(tenant: &Arc<Tenant>) {
    if tenant.maintenance.pipes.is_queued.swap(true, Ordering::SeqCst) {
        return;
    }
    let tenant = tenant.keep_open();
    tokio::spawn(async move {
        let replayer = &tenant.maintenance.pipes;
        let _running = replayer.running.lock().await;
        replayer.is_queued.store(false, Ordering::SeqCst);
        match replayer.log.replay(Replay::Due).await {
            Ok(replayed) if replayed.discarded > 0 => {
                tracing::warn!(tenant = tenant.name(), rows = replayed.discarded, "rows of pipes were discarded");
            }
            Ok(_) => {}
            // The log's timer is still set, so the replay is tried again.
            Err(error) => tracing::error!(tenant = tenant.name(), %error, "cannot replay the pipe log"),
        }
    });
}
