//! Tells the API's live streams when a tenant has news for them.

use std::sync::OnceLock;

use runnel_storage::Database;
use tokio::sync::{broadcast, watch};
use ulid::Ulid;

/// How many changes of status a slow subscriber may fall behind before it misses some.
const STATUS_BACKLOG: usize = 4096;

/// The channels between the database's notices and the streams of runs and of events.
pub(crate) struct Subscribers {
    database: Database,
    /// It is made for the first subscriber, because its buffer takes memory that most tenants never need.
    statuses: OnceLock<broadcast::Sender<Ulid>>,
    events_appended: watch::Sender<()>,
}

impl Subscribers {
    pub(super) fn new(database: Database) -> Self {
        Self { database, statuses: OnceLock::new(), events_appended: watch::Sender::new(()) }
    }

    /// Subscribes to the ids of runs whose status has changed, and makes the database report such changes.
    pub(crate) fn statuses(&self) -> broadcast::Receiver<Ulid> {
        let receiver = self.statuses.get_or_init(|| broadcast::Sender::new(STATUS_BACKLOG)).subscribe();
        self.database.report_status(true);
        receiver
    }

    /// Subscribes to a signal that changes whenever events have been appended to the tenant's event log.
    pub(crate) fn events(&self) -> watch::Receiver<()> {
        self.events_appended.subscribe()
    }

    pub(super) fn on_events_appended(&self) {
        self.events_appended.send_replace(());
    }

    /// Passes a change on. Reporting costs every run a little, so it is switched off when the last subscriber is gone.
    pub(super) fn on_status_changed(&self, run: Ulid) {
        if let Some(statuses) = self.statuses.get()
            && statuses.send(run).is_err()
        {
            self.database.report_status(false);
            // Somebody may have subscribed between the failed send and the line above.
            if statuses.receiver_count() > 0 {
                self.database.report_status(true);
            }
        }
    }
}
