//! The one budget for all the memory that tenants and callers can make the process hold.
//!
//! It has four levels. The server has one [`MemoryBudget`], each open tenant has a [`MemoryAccount`] in it, each run or
//! request has a [`MemoryScope`] in its tenant's account, and each buffer has a [`MemoryReservation`] in its scope.
//! Whoever is about to allocate grows a reservation first, and dropping the reservation gives the bytes back.
//!
//! Three rules divide the budget:
//!
//! 1. A tenant may grow only while it leaves at least as much free as it then holds. So one tenant gets under half of
//!    the budget, and tenants that all want more end up with equal shares.
//! 2. An eighth of the budget is kept for tenants that hold little, so that their work goes on under any load.
//! 3. One scope may hold at most a quarter of the budget. Scopes that hold memory and wait for more could wait for each
//!    other for ever, so one of them at a time may overdraw the budget until it has given those bytes back.
//!
//! The reservations therefore add up to at most five quarters of the budget.

mod error;
#[cfg(test)]
mod tests;

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub use error::OutOfMemory;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::LimitReporter;

/// The name under which refusals and waits are reported.
const LIMIT: &str = "max_memory";
/// The part of the budget that is kept for tenants which hold little is one in this many.
const RESERVE_DIVISOR: usize = 8;
/// A tenant holds little while it holds at most one in this many of the budget's bytes.
const SMALL_ACCOUNT_DIVISOR: usize = 128;
/// One scope may hold at most one in this many of the budget's bytes.
const SCOPE_DIVISOR: usize = 4;
/// How often a reservation that is not first in its queue checks for room, in case it fits while the first does not.
const RECHECK_INTERVAL: Duration = Duration::from_millis(100);

/// The memory of the whole server. The host makes it from `--max-memory`, and opens an account for each tenant.
#[derive(Clone)]
pub struct MemoryBudget(Arc<Budget>);

struct Budget {
    capacity: usize,
    /// The counters of accounts and scopes also change only under this lock. They are atomic so that they can be read.
    totals: Mutex<Totals>,
    released: Notify,
}

#[derive(Default)]
struct Totals {
    /// The bytes that are reserved, apart from the overdraft.
    used: usize,
    /// The bytes by which one scope has overdrawn the budget. While it is 0, the overdraft is free.
    overdrawn: usize,
    /// The number of reservations that wait for `released`. While it is 0, a release need not notify anybody.
    listening: usize,
}

/// One tenant's part of the budget. The default account belongs to a budget without a limit.
#[derive(Clone)]
pub struct MemoryAccount(Arc<Account>);

struct Account {
    budget: Arc<Budget>,
    used: AtomicUsize,
    /// A tenant's waiting reservations queue here. Only the first one listens for releases and may take the overdraft,
    /// so a tenant with many waiters gets no more turns than one with few.
    queue: tokio::sync::Mutex<()>,
    reporter: LimitReporter,
}

/// The memory of one run or one request, which may be spread over several reservations.
#[derive(Clone)]
pub struct MemoryScope(Arc<Scope>);

struct Scope {
    account: Arc<Account>,
    used: AtomicUsize,
    /// The part of `used` that is overdrawn.
    overdrawn: AtomicUsize,
}

/// A number of bytes that are charged to a scope until this is dropped.
pub struct MemoryReservation {
    scope: Arc<Scope>,
    bytes: usize,
}

impl MemoryBudget {
    /// Makes a budget of `capacity` bytes.
    pub fn new(capacity: usize) -> Self {
        // The capacity is capped so that sums of several sizes cannot overflow.
        let capacity = capacity.min(usize::MAX / 8);
        Self(Arc::new(Budget { capacity, totals: Mutex::default(), released: Notify::new() }))
    }

    /// Opens an account, whose refusals and waits go to `reporter`.
    pub fn account(&self, reporter: LimitReporter) -> MemoryAccount {
        let (used, queue) = Default::default();
        MemoryAccount(Arc::new(Account { budget: self.0.clone(), used, queue, reporter }))
    }

    /// The size of the budget in bytes.
    pub fn capacity(&self) -> usize {
        self.0.capacity
    }

    /// The bytes that all accounts hold together.
    pub fn used(&self) -> usize {
        let totals = self.0.totals.lock();
        totals.used + totals.overdrawn
    }
}

impl Default for MemoryAccount {
    fn default() -> Self {
        MemoryBudget::new(usize::MAX).account(LimitReporter::default())
    }
}

impl MemoryAccount {
    /// Begins a scope for one run or one request.
    pub fn scope(&self) -> MemoryScope {
        let (used, overdrawn) = Default::default();
        MemoryScope(Arc::new(Scope { account: self.0.clone(), used, overdrawn }))
    }

    /// Makes an empty reservation in a scope of its own, for work that has only one buffer.
    pub fn reservation(&self) -> MemoryReservation {
        MemoryReservation { scope: self.scope().0, bytes: 0 }
    }

    /// The bytes that the tenant holds.
    pub fn used(&self) -> usize {
        self.0.used.load(Relaxed)
    }

    /// Whether the tenant could reserve `bytes` more at present. Caches and lingering runs give way when it could not.
    pub fn has_room(&self, bytes: usize) -> bool {
        let Account { budget, used, .. } = &*self.0;
        budget.is_fair(used.load(Relaxed).saturating_add(bytes), budget.totals.lock().used.saturating_add(bytes))
    }

    /// The most that one scope may hold.
    pub fn scope_limit(&self) -> usize {
        self.0.budget.scope_limit()
    }

    /// Where the tenant's other limits report their refusals and waits too.
    pub fn reporter(&self) -> &LimitReporter {
        &self.0.reporter
    }
}

impl MemoryScope {
    /// Makes an empty reservation.
    pub fn reservation(&self) -> MemoryReservation {
        MemoryReservation { scope: self.0.clone(), bytes: 0 }
    }

    /// The bytes that the scope holds.
    pub fn used(&self) -> usize {
        self.0.used.load(Relaxed)
    }

    /// The bytes by which the scope may still grow before it is too large.
    pub fn headroom(&self) -> usize {
        self.0.account.budget.scope_limit().saturating_sub(self.used())
    }

    /// Whether the scope has the overdraft. It must then not wait for anything that other scopes can hold while they
    /// wait for memory, since they may be waiting for the overdraft.
    pub fn is_overdrawn(&self) -> bool {
        self.0.overdrawn.load(Relaxed) > 0
    }

    /// The account that the scope belongs to.
    pub fn account(&self) -> MemoryAccount {
        MemoryAccount(self.0.account.clone())
    }
}

impl MemoryReservation {
    /// The bytes that are reserved.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The scope that the reservation belongs to.
    pub fn scope(&self) -> MemoryScope {
        MemoryScope(self.scope.clone())
    }

    /// Changes the size to `bytes`, or reports a refusal and keeps the old size. Use it where the caller can be told to
    /// try again. Shrinking always succeeds.
    pub fn try_resize(&mut self, bytes: usize) -> Result<(), OutOfMemory> {
        self.resize_now(bytes, false).inspect_err(|_| self.scope.account.reporter.refused(LIMIT))
    }

    /// Changes the size to `bytes`, and waits for room if need be. It fails only if the scope would be too large.
    pub async fn resize(&mut self, bytes: usize) -> Result<(), OutOfMemory> {
        let outcome = match self.resize_now(bytes, false) {
            // The wait is boxed, so that it does not enlarge the future of every caller.
            Err(OutOfMemory::ShareUsed { .. }) => Box::pin(self.wait_and_resize(bytes)).await,
            outcome => outcome,
        };
        outcome.inspect_err(|_| self.scope.account.reporter.refused(LIMIT))
    }

    /// Changes the size to `bytes` whether or not there is room. It is for memory that is already allocated, and whose
    /// amount something else bounds. Later reservations wait until the excess is gone.
    pub fn force_resize(&mut self, bytes: usize) {
        match bytes.checked_sub(self.bytes) {
            Some(0) => {}
            Some(more) => {
                let mut totals = self.scope.account.budget.totals.lock();
                totals.used += more;
                self.scope.add(more);
            }
            None => self.scope.release(self.bytes - bytes),
        }
        self.bytes = bytes;
    }

    /// Changes the size if there is room. With `may_overdraw`, the scope takes the overdraft if that is needed and
    /// free.
    fn resize_now(&mut self, bytes: usize, may_overdraw: bool) -> Result<(), OutOfMemory> {
        if bytes <= self.bytes {
            self.force_resize(bytes);
            return Ok(());
        }
        let (more, scope, account) = (bytes - self.bytes, &*self.scope, &*self.scope.account);
        let (budget, limit) = (&*account.budget, account.budget.scope_limit());
        let mut totals = budget.totals.lock();
        if more > limit.saturating_sub(scope.used.load(Relaxed)) {
            return Err(OutOfMemory::ScopeTooLarge { limit });
        }
        if budget.is_fair(account.used.load(Relaxed) + more, totals.used + more) {
            totals.used += more;
        } else if scope.overdrawn.load(Relaxed) > 0 || (may_overdraw && totals.overdrawn == 0) {
            totals.overdrawn += more;
            scope.overdrawn.fetch_add(more, Relaxed);
        } else {
            return Err(OutOfMemory::ShareUsed { capacity: budget.capacity });
        }
        scope.add(more);
        self.bytes = bytes;
        Ok(())
    }

    async fn wait_and_resize(&mut self, bytes: usize) -> Result<(), OutOfMemory> {
        let account = self.scope.account.clone();
        let _reported = account.reporter.begin_wait(LIMIT);
        let (mut turn, mut queueing) = (None, pin!(account.queue.lock()));
        loop {
            // This is made before the check, so that a release between the check and the wait is not missed.
            let released = account.budget.released.notified();
            match self.resize_now(bytes, turn.is_some()) {
                Err(OutOfMemory::ShareUsed { .. }) => {}
                outcome => return outcome,
            }
            tokio::select! {
                biased;
                guard = &mut queueing, if turn.is_none() => turn = Some((guard, Listening::begin(&account.budget))),
                () = released, if turn.is_some() => {}
                () = tokio::time::sleep(RECHECK_INTERVAL), if turn.is_none() => {}
            }
        }
    }
}

impl Drop for MemoryReservation {
    fn drop(&mut self) {
        self.force_resize(0);
    }
}

impl Budget {
    /// Whether an account may hold `of_account` bytes while all accounts together hold `of_budget`.
    fn is_fair(&self, of_account: usize, of_budget: usize) -> bool {
        match of_account <= self.capacity / SMALL_ACCOUNT_DIVISOR {
            true => of_budget <= self.capacity,
            false => of_budget.saturating_add(of_account) <= self.capacity - self.capacity / RESERVE_DIVISOR,
        }
    }

    fn scope_limit(&self) -> usize {
        self.capacity / SCOPE_DIVISOR
    }
}

impl Scope {
    fn add(&self, bytes: usize) {
        self.account.used.fetch_add(bytes, Relaxed);
        self.used.fetch_add(bytes, Relaxed);
    }

    /// Gives bytes back. They repay the scope's overdraft first, so that another scope can have it soon.
    fn release(&self, bytes: usize) {
        let budget = &self.account.budget;
        let mut totals = budget.totals.lock();
        let repaid = bytes.min(self.overdrawn.load(Relaxed));
        self.overdrawn.fetch_sub(repaid, Relaxed);
        totals.overdrawn -= repaid;
        totals.used -= bytes - repaid;
        self.account.used.fetch_sub(bytes, Relaxed);
        self.used.fetch_sub(bytes, Relaxed);
        let is_awaited = totals.listening > 0;
        drop(totals);
        if is_awaited {
            budget.released.notify_waiters();
        }
    }
}

/// Counts a reservation among those that listen for releases, until it is dropped.
struct Listening<'a>(&'a Budget);

impl<'a> Listening<'a> {
    fn begin(budget: &'a Budget) -> Self {
        budget.totals.lock().listening += 1;
        Self(budget)
    }
}

impl Drop for Listening<'_> {
    fn drop(&mut self) {
        self.0.totals.lock().listening -= 1;
    }
}
