//! Clearing away what has expired or grown too old, a batch at a time.

use runnel_storage::retention::{Retention, Trim};
use runnel_storage::{requests, space, store};
use runnel_types::Timestamp;

use super::Tenant;
use crate::Result;

/// Expired data is absent whether or not it has been swept, so there is no hurry.
const SWEEP_EVERY_MS: Timestamp = 60_000;
/// Rows swept by one operation: few enough that runs are not kept from the writer for long.
const SWEEP_BATCH: u32 = 1000;

/// What a sweep does next.
#[derive(Clone, Copy, Default)]
pub(super) enum Stage {
    #[default]
    Expired,
    History(Trim),
    FreePages,
}

impl Tenant {
    /// The server's bounds on history, or the tenant's where those are tighter.
    pub(super) fn retention(&self) -> Retention {
        let (server, own) = (self.host.limits(), &self.record().limits);
        let tighter = |server: u64, own: u64| if own == 0 { server } else { server.min(own) };
        let age_sec = tighter(server.history_age.as_secs(), own.history_retention_sec);
        Retention {
            age_ms: Timestamp::try_from(age_sec.saturating_mul(1000)).unwrap_or(Timestamp::MAX),
            bytes: tighter(server.history_bytes, own.max_history_mb << 20),
        }
    }

    /// The pause between the end of one sweep and the next.
    pub(super) fn sweep_pause_ms(&self) -> Timestamp {
        self.retention().age_ms.clamp(1000, SWEEP_EVERY_MS)
    }

    /// Sweeps one batch, and tells what is next.
    pub(super) async fn sweep(&self, stage: Stage) -> Result<Option<Stage>> {
        let retention = self.retention();
        self.write(move |tx| match stage {
            Stage::Expired => {
                let swept = (store::sweep(tx, SWEEP_BATCH as _)? as u64).max(requests::sweep(tx, SWEEP_BATCH)?);
                Ok(Some(if swept >= u64::from(SWEEP_BATCH) / 2 { stage } else { Stage::History(Trim::new(retention)) }))
            }
            Stage::History(trim) => Ok(Some(trim.step(tx)?.map_or(Stage::FreePages, Stage::History))),
            Stage::FreePages => Ok(space::give_back(tx)?.then_some(stage)),
        })
        .await
    }
}
