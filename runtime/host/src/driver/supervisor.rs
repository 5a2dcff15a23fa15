//! Looks after a run while its driver waits for the thread pool or for memory.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::{Abortable, BoxFuture};
use futures_util::stream::FuturesUnordered;
use runnel_storage::{Error, Journal};
use runnel_types::memory::{MemoryReservation, MemoryScope, OutOfMemory};
use tokio::sync::SemaphorePermit;
use tokio::time::Instant;

use super::nodes::FinishedCall;
use crate::scheduler::RunPermit;
use crate::tenant::RunHandle;

/// How far the stored history of a running run may lag behind. A run that has not used the database by then is stored
/// anyway, so that it can be seen and canceled.
pub(super) const SAVE_AFTER: Duration = Duration::from_millis(25);

/// A call of a node, which the driver can abort.
pub(super) type Call = Abortable<BoxFuture<'static, Result<FinishedCall, Error>>>;

/// Why a run cannot go on as it was.
pub(super) enum Halt {
    /// The run alone needs more memory than a scope may hold.
    OutOfMemory(OutOfMemory),
    /// The run has been active for `execution_timeout_sec`.
    TimedOut,
    /// The run was canceled or lost, or its database has closed or failed.
    Storage(Error),
}

impl From<OutOfMemory> for Halt {
    fn from(error: OutOfMemory) -> Self {
        Self::OutOfMemory(error)
    }
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Storage(error)
    }
}

impl From<Halt> for Error {
    /// Converts a halt that came while there was no engine to end the run with.
    fn from(halt: Halt) -> Self {
        match halt {
            Halt::OutOfMemory(error) => error.for_run().into(),
            // The clock runs only while there is an engine, whose driver handles this itself.
            Halt::TimedOut => Self::Stale,
            Halt::Storage(error) => error,
        }
    }
}

/// What must go on while a run waits, and what may end the wait early.
pub(super) trait Supervise: Send {
    /// Waits for work that ends by itself, such as a closure in the thread pool.
    fn wait<T: Send>(&mut self, work: impl Future<Output = T> + Send) -> impl Future<Output = Result<T, Halt>> + Send;

    /// Waits for memory. `is_fully_charged` tells that the run holds nothing beyond its present reservation.
    fn wait_for_room<T: Send>(
        &mut self,
        resize: impl Future<Output = T> + Send,
        _is_fully_charged: bool,
    ) -> impl Future<Output = Result<T, Halt>> + Send {
        self.wait(resize)
    }

    /// Fails if the run has used up its time.
    fn check_deadline(&self) -> Result<(), Halt> {
        Ok(())
    }
}

/// The supervisor of a dry run or a replay. Its nodes run one at a time, and its caller ends it by dropping it.
pub(super) struct Unsupervised;

impl Supervise for Unsupervised {
    async fn wait<T: Send>(&mut self, work: impl Future<Output = T> + Send) -> Result<T, Halt> {
        Ok(work.await)
    }
}

/// Holds the calls and the permits of a stored run.
///
/// While the driver waits, the supervisor keeps polling the calls, since they may hold what the driver waits for. It
/// ends the wait if the run is canceled or its database closes.
///
/// No run waits for a permit while it has the budget's overdraft, and none keeps a startup permit through a long wait.
/// So the scope with the overdraft can always go on, and every wait for memory ends.
pub(super) struct Supervisor<'a> {
    pub(super) handle: &'a RunHandle,
    /// It is `None` until the run is loaded.
    pub(super) journal: Option<Journal>,
    pub(super) calls: FuturesUnordered<Call>,
    /// The calls that ended during a wait, each with a reservation for its result.
    pub(super) returned: VecDeque<(FinishedCall, MemoryReservation)>,
    pub(super) permit: Option<RunPermit>,
    pub(super) startup_permit: Option<SemaphorePermit<'a>>,
    /// When the run will have been active for `execution_timeout_sec`.
    pub(super) deadline: Option<Instant>,
    /// When a wait next stores the run and gives up its startup permit.
    next_save: Instant,
    /// Whether a wake-up was taken during a wait, and the driver has yet to read the inbox.
    was_woken: bool,
    scope: MemoryScope,
}

impl<'a> Supervisor<'a> {
    pub(super) fn new(handle: &'a RunHandle, permit: RunPermit, scope: MemoryScope) -> Self {
        Self {
            handle,
            journal: None,
            calls: FuturesUnordered::new(),
            returned: VecDeque::new(),
            permit: Some(permit),
            startup_permit: None,
            deadline: None,
            next_save: Instant::now() + SAVE_AFTER,
            was_woken: false,
            scope,
        }
    }

    /// Tells whether the database has news for the run, and clears that flag.
    pub(super) fn take_wake(&mut self) -> bool {
        self.handle.take_wake() | std::mem::take(&mut self.was_woken)
    }

    /// Waits for a run permit, unless the run has one or has the overdraft. Only one scope of the server can have the
    /// overdraft, so at most one run at a time goes on without a permit for that reason.
    pub(super) async fn reacquire_permit(&mut self) -> Result<(), Error> {
        if self.permit.is_none() && !self.scope.is_overdrawn() {
            let tenant = self.handle.tenant();
            self.permit = Some(tenant.host.scheduler.acquire(tenant).await.ok_or(Error::Closed)?);
        }
        Ok(())
    }

    /// Waits for `work`, and gives `None` if `until` comes first.
    async fn wait_until<T>(
        &mut self,
        work: impl Future<Output = T>,
        until: Option<Instant>,
    ) -> Result<Option<T>, Halt> {
        let mut work = pin!(work);
        loop {
            // These are checked first, so that they take effect even if the work is always ready at once.
            if let Some(journal) = &self.journal {
                if self.handle.take_wake() {
                    self.was_woken = true;
                    // An empty operation fails if the run has been ended from outside or the database has closed.
                    journal.append_with_effects(Vec::new(), Vec::new()).await?;
                }
                if Instant::now() >= self.next_save {
                    self.startup_permit = None;
                    self.next_save = Instant::now() + 20 * SAVE_AFTER;
                    journal.save();
                }
            }
            let is_loaded = self.journal.is_some();
            tokio::select! {
                biased;
                output = &mut work => return Ok(Some(output)),
                () = self.handle.woken(), if is_loaded => {}
                () = tokio::time::sleep_until(self.next_save), if is_loaded => {}
                () = tokio::time::sleep_until(until.unwrap_or(self.next_save)), if until.is_some() => return Ok(None),
                Some(called) = self.calls.next() => if let Ok(finished) = called {
                    // The result exists already. Charging it keeps further guests from starting until there is room.
                    let (finished, mut reservation) = (finished?, self.scope.reservation());
                    reservation.force_resize(finished.bytes);
                    self.returned.push_back((finished, reservation));
                },
            }
        }
    }
}

impl Supervise for Supervisor<'_> {
    async fn wait<T: Send>(&mut self, work: impl Future<Output = T> + Send) -> Result<T, Halt> {
        self.wait_until(work, None).await?.ok_or(Halt::TimedOut)
    }

    /// A run that waits long gives its permit to the tenant's next run, which may be small enough to go on. That is
    /// safe only if the run holds nothing that is not charged, and only for a bounded number of runs.
    async fn wait_for_room<T: Send>(
        &mut self,
        resize: impl Future<Output = T> + Send,
        is_fully_charged: bool,
    ) -> Result<T, Halt> {
        let mut resize = pin!(resize);
        if let Poll::Ready(output) = poll_fn(|context| Poll::Ready(resize.as_mut().poll(context))).await {
            return Ok(output);
        }
        self.startup_permit = None;
        if let Some(output) = self.wait_until(&mut resize, Some(Instant::now() + SAVE_AFTER)).await? {
            return Ok(output);
        }
        let tenant = self.handle.tenant();
        let place = (is_fully_charged && self.calls.is_empty() && self.permit.is_some())
            .then(|| tenant.runs.memory_waiters.try_acquire().ok())
            .flatten();
        if place.is_some() {
            self.permit = None;
        }
        let output = self.wait_until(resize, self.deadline).await?.ok_or(Halt::TimedOut)?;
        if place.is_some() && !self.scope.is_overdrawn() {
            self.permit = Some(self.wait(tenant.host.scheduler.acquire(tenant)).await?.ok_or(Error::Closed)?);
        }
        Ok(output)
    }

    fn check_deadline(&self) -> Result<(), Halt> {
        if self.deadline.is_some_and(|deadline| Instant::now() >= deadline) { Err(Halt::TimedOut) } else { Ok(()) }
    }
}
