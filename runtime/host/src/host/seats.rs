//! Opening and closing tenants. An open tenant has a seat, and a lease in the control database.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use runnel_control::Lease;
use runnel_storage::backup::SCHEMA_VERSION;
use runnel_storage::{executions, outbox, timers};
use runnel_types::{Code, Fault, Timestamp};
use tokio::sync::{Mutex as AsyncMutex, OwnedMutexGuard};
use tokio::time::{Instant, sleep, timeout};
use ulid::Ulid;

use super::{Host, interrupted};
use crate::{Result, Tenant};

/// The handles to a tenant that nobody uses: its seat's and its upkeep's.
const IDLE_HANDLES: usize = 2;
/// How long a request waits for a tenant that is being moved, before it is told to come again.
const MAX_DOOR_WAIT: Duration = Duration::from_secs(30);
/// How long the runs and requests of a tenant get to finish before it is closed under them.
const SETTLING_TIME: Duration = Duration::from_secs(5);
const SETTLING_POLL: Duration = Duration::from_millis(5);
/// The wake-up time that means "at once".
pub(super) const AT_ONCE: Option<Timestamp> = Some(0);

#[derive(Default)]
pub(super) struct Seats {
    open: RwLock<HashMap<Ulid, Seat>>,
    doors: Mutex<HashMap<Ulid, Weak<AsyncMutex<()>>>>,
}

#[derive(Clone)]
pub(super) struct Seat {
    pub tenant: Arc<Tenant>,
    pub lease: Lease,
}

/// Held while a tenant is being opened or closed, or is kept closed.
pub(super) type Door = OwnedMutexGuard<()>;

impl Seats {
    pub(super) fn door(&self, id: Ulid) -> Arc<AsyncMutex<()>> {
        let mut doors = self.doors.lock();
        doors.get(&id).and_then(Weak::upgrade).unwrap_or_else(|| {
            if doors.len() == doors.capacity() {
                doors.retain(|_, door| door.strong_count() > 0);
            }
            let door = Arc::default();
            doors.insert(id, Arc::downgrade(&door));
            door
        })
    }

    pub(super) fn get(&self, id: Ulid) -> Option<Seat> {
        self.open.read().get(&id).cloned()
    }

    pub(super) fn has(&self, id: Ulid) -> bool {
        self.open.read().contains_key(&id)
    }

    pub(super) fn leases(&self) -> Vec<Lease> {
        self.open.read().values().map(|seat| seat.lease).collect()
    }

    pub(super) fn take(&self, id: Ulid, _: &Door) -> Option<Seat> {
        self.open.write().remove(&id)
    }

    fn take_if_unused(&self, id: Ulid, _: &Door) -> Option<Seat> {
        let mut open = self.open.write();
        open.get(&id).is_some_and(Seat::is_unused).then(|| open.remove(&id))?
    }

    /// If `most` tenants are open, takes the one that has gone unused for longest.
    fn take_surplus(&self, most: usize) -> Option<(Seat, Door)> {
        let mut unused: Vec<_> = {
            let open = self.open.read();
            if open.len() < most {
                return None;
            }
            open.iter()
                .filter(|(_, seat)| seat.is_unused())
                .map(|(id, seat)| (seat.tenant.upkeep.last_used(), *id))
                .collect()
        };
        unused.sort_unstable();
        unused.into_iter().find_map(|(_, id)| {
            let door = self.door(id).try_lock_owned().ok()?;
            Some((self.take_if_unused(id, &door)?, door))
        })
    }
}

impl Seat {
    fn is_unused(&self) -> bool {
        Arc::strong_count(&self.tenant) <= IDLE_HANDLES
    }

    /// Closes the database, and tells when it next needs opening.
    async fn close_database(&self) -> Option<Timestamp> {
        let tenant = &self.tenant;
        // A bot's messages are fetched, not delivered, so nothing else would wake its tenant.
        let has_bots = tenant.bots.is_connected();
        tenant.closing.cancel();
        let last = tenant.database().close_after(|tx| match executions::any_runnable(tx)? || outbox::any_due(tx)? {
            true => Ok(AT_ONCE),
            false => timers::next_due(tx),
        });
        let wake_at = last.await.ok().filter(|_| !has_bots).unwrap_or(AT_ONCE);
        tenant.dismiss();
        tracing::debug!(tenant = tenant.name(), "closed the tenant's database");
        wake_at
    }

    /// Ends the tenant's own tasks, and waits a while for everybody else to let go of it.
    async fn settle(&self) {
        self.tenant.closing.cancel();
        let deadline = Instant::now() + SETTLING_TIME;
        while Arc::strong_count(&self.tenant) > 1 && Instant::now() < deadline {
            sleep(SETTLING_POLL).await;
        }
    }
}

impl Host {
    /// A tenant for its own events and keys, opened if need be. It stays open while the handle is held.
    pub async fn tenant(self: &Arc<Self>, id: Ulid) -> Result<Arc<Tenant>> {
        let record = self.record(id)?;
        super::check_active(&record)?;
        self.seated(&record).await
    }

    /// Like [`Self::tenant`], but the tenant may be suspended.
    pub async fn tenant_for_operator(self: &Arc<Self>, id: Ulid) -> Result<Arc<Tenant>> {
        let record = self.record(id)?;
        super::check_not_deleted(&record)?;
        self.seated(&record).await
    }

    /// Whether this instance has the tenant's database open.
    pub fn is_open(&self, id: Ulid) -> bool {
        self.seats.open.read().get(&id).is_some_and(|seat| self.control().is_valid(&seat.lease))
    }

    /// The tenants whose databases are open. Each stays so while its handle is held.
    pub fn open_tenants(&self) -> Vec<Arc<Tenant>> {
        self.seats.open.read().values().map(|seat| seat.tenant.clone()).collect()
    }

    /// A tenant, if it is open. Asking does not count as using it.
    pub(crate) fn open_tenant(&self, id: Ulid) -> Option<Arc<Tenant>> {
        self.seats.get(id).map(|seat| seat.tenant)
    }

    async fn seated(self: &Arc<Self>, record: &runnel_control::Tenant) -> Result<Arc<Tenant>> {
        let id = record.id;
        let tenant = match self.seats.get(id) {
            Some(seat) if self.control().is_valid(&seat.lease) => seat.tenant,
            _ => {
                let busy = |_| {
                    Fault::new(Code::UNAVAILABLE, "the tenant's database is busy or on the move; try again shortly")
                };
                let door = timeout(MAX_DOOR_WAIT, self.seats.door(id).lock_owned()).await.map_err(busy)?;
                tokio::spawn(self.clone().open(id, door)).await.map_err(interrupted)??
            }
        };
        tenant.upkeep.touch(tenant.now());
        tenant.database().set_quota(record.limits.max_storage_mb << 20);
        Ok(tenant)
    }

    pub(super) async fn open(self: Arc<Self>, id: Ulid, door: Door) -> Result<Arc<Tenant>> {
        if let Some(seat) = self.seats.get(id).filter(|seat| self.control().is_valid(&seat.lease)) {
            return Ok(seat.tenant);
        }
        self.close(id, &door).await;
        self.check_ready()?;
        super::check_not_deleted(&*self.record(id)?)?;
        while let Some((seat, _door)) = self.seats.take_surplus(self.limits().max_open_tenants) {
            self.vacate(seat).await;
        }
        let lease = self.with_control(move |control| control.take(id)).await?;
        let opening = async {
            let location = self.with_control(move |control| control.locate_for(&lease)).await?;
            Tenant::open(self.clone(), self.record(id)?, location).await
        };
        let opened = opening.await;
        let outcome = opened.as_ref().map(|_| SCHEMA_VERSION).map_err(|fault| fault.message.clone());
        if let Err(error) = self.with_control(move |control| control.note_opening(id, outcome)).await {
            tracing::warn!(tenant = %id, %error, "the state of the tenant's database is not recorded");
        }
        match &opened {
            Ok(tenant) => drop(self.seats.open.write().insert(id, Seat { tenant: tenant.clone(), lease })),
            Err(_) => self.give_back(lease, AT_ONCE).await,
        }
        opened
    }

    /// Closes the tenant if nobody but its seat and the caller, its upkeep, holds it.
    pub(crate) async fn close_if_unused(self: &Arc<Self>, tenant: &Arc<Tenant>) -> bool {
        let Ok(door) = self.seats.door(tenant.id()).try_lock_owned() else { return false };
        // If it was closed meanwhile, the seat is that of a later opening.
        if tenant.closing.is_cancelled() {
            return true;
        }
        let Some(seat) = self.seats.take_if_unused(tenant.id(), &door) else { return false };
        self.vacate(seat).await;
        true
    }

    /// Closes a tenant under whoever uses it. Its unfinished runs go on when it is next opened.
    pub(super) async fn close(&self, id: Ulid, door: &Door) {
        if let Some(seat) = self.seats.take(id, door) {
            self.vacate(seat).await;
        }
    }

    async fn vacate(&self, seat: Seat) {
        self.give_back(seat.lease, seat.close_database().await).await;
    }

    async fn give_back(&self, lease: Lease, wake_at: Option<Timestamp>) {
        if let Err(error) = self.with_control(move |control| control.give_back(lease, wake_at)).await {
            tracing::warn!(tenant = %lease.tenant, %error, "the tenant will be opened again needlessly");
        }
    }

    /// Does `work` while nobody can write to the tenant's database. Requests for the tenant wait meanwhile.
    ///
    /// Unlike the host's public futures, this one must not be dropped.
    pub(super) async fn while_closed<T, F>(&self, id: Ulid, work: impl FnOnce(Lease) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let door = self.seats.door(id).lock_owned().await;
        if let Some(seat) = self.seats.take(id, &door) {
            seat.settle().await;
            seat.close_database().await;
        }
        let lease = self.with_control(move |control| control.take(id)).await?;
        let outcome = work(lease).await;
        self.give_back(lease, AT_ONCE).await;
        outcome
    }
}
