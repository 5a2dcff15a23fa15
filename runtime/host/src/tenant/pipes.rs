//! Sees to the pipe log when its timer fires.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use runnel_storage::Database;
use runnel_storage::pipes::{PipeLog, Replay};

use super::Tenant;

pub(super) struct Pipes {
    log: PipeLog,
    /// Whether a task is waiting for its turn. A pipe that fails in every run would otherwise pile them up.
    queued: AtomicBool,
    turn: tokio::sync::Mutex<()>,
}

impl Pipes {
    pub(super) fn new(path: PathBuf, database: Database) -> Self {
        let log = PipeLog::new(path, database);
        Self { log, queued: AtomicBool::new(false), turn: tokio::sync::Mutex::new(()) }
    }
}

impl Tenant {
    /// The rows of pipes that their tables refused.
    pub fn pipe_log(&self) -> &PipeLog {
        &self.pipes.log
    }

    pub(super) fn replay_pipes(self: &Arc<Self>) {
        if self.pipes.queued.swap(true, Ordering::SeqCst) {
            return;
        }
        let tenant = self.clone();
        tokio::spawn(async move {
            let _turn = tenant.pipes.turn.lock().await;
            tenant.pipes.queued.store(false, Ordering::SeqCst);
            match tenant.pipes.log.replay(Replay::Due).await {
                Ok(replayed) if replayed.discarded > 0 => {
                    tracing::warn!(tenant = tenant.name(), rows = replayed.discarded, "rows of pipes were discarded");
                }
                Ok(_) => {}
                // The timer is still set, so this is tried again.
                Err(error) => tracing::error!(tenant = tenant.name(), %error, "cannot replay the pipe log"),
            }
        });
    }
}
