//! Decides which run starts next. Each tenant has its own queue, and the tenants that are under their limit are served
//! round-robin.

use std::collections::{HashMap, VecDeque};

use ulid::Ulid;

/// The last one in this many of the server's permits are kept for tenants that have few runs running.
const RESERVE_DIVISOR: usize = 8;
/// A tenant has few runs running while it has less than this many.
const FEW_RUNS: usize = 4;

/// Counts the runs in progress and queues the rest. A run in progress is either *running*, or *waiting* because all of
/// its nodes wait for the network. The server's capacity limits the first kind, and a tenant's own limit both.
pub(super) struct FairQueue<T> {
    capacity: usize,
    /// How many waiting runs one tenant may have before its further runs are queued.
    max_waiting: usize,
    running: usize,
    waiting: usize,
    /// While this is above 0, runs are queued but not started.
    pub(super) pauses: usize,
    tenants: HashMap<Ulid, TenantQueue<T>>,
    /// The tenants that have a job queued and are under their own limits, in round-robin order.
    ready: VecDeque<Ulid>,
}

struct TenantQueue<T> {
    /// The tenant's `max_concurrent_executions`.
    limit: usize,
    running: usize,
    waiting: usize,
    jobs: VecDeque<T>,
    /// The number of places that are reserved for runs that are admitted but not yet durable.
    reserved: usize,
    is_ready: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Decision {
    /// The run may start at once, and is counted as running.
    Started,
    /// A place in the queue is reserved for the run.
    Reserved,
    Full,
}

impl<T> FairQueue<T> {
    pub(super) fn new(capacity: usize, max_waiting: usize) -> Self {
        let (capacity, tenants, ready) = (capacity.max(1), HashMap::new(), VecDeque::new());
        Self { capacity, max_waiting: max_waiting.max(capacity), running: 0, waiting: 0, pauses: 0, tenants, ready }
    }

    pub(super) fn in_progress(&self) -> usize {
        self.running + self.waiting
    }

    pub(super) fn load(&self, tenant: Ulid) -> (usize, usize) {
        self.tenants.get(&tenant).map_or((0, 0), |entry| (entry.running + entry.waiting, entry.jobs.len()))
    }

    /// Sets how many of a tenant's runs may be in progress; 0 means as many as one tenant may ever have.
    pub(super) fn set_limit(&mut self, tenant: Ulid, limit: usize) {
        self.entry(tenant).limit = if limit == 0 { usize::MAX } else { limit };
        self.mark_ready(tenant);
    }

    /// The name of the limit that keeps a further run of the tenant from starting at once, if there is one.
    pub(super) fn reached_limit(&mut self, tenant: Ulid) -> Option<&'static str> {
        let (room, max_waiting) = (self.own_room(tenant).min(self.server_room(tenant)), self.max_waiting);
        let entry = self.entry(tenant);
        match room {
            1.. => None,
            _ if entry.running + entry.waiting >= entry.limit => Some("max_concurrent_executions"),
            _ if entry.waiting >= max_waiting => Some("max_memory"),
            _ => Some("max_running"),
        }
    }

    /// Admits a new run: at once if `may_start` and nothing is ahead of it, else to a queue of up to `depth`.
    pub(super) fn admit(&mut self, tenant: Ulid, depth: usize, may_start: bool) -> Decision {
        let may_start = may_start && self.pauses == 0;
        let room = self.own_room(tenant).min(self.server_room(tenant));
        let entry = self.entry(tenant);
        let ahead = entry.jobs.len() + entry.reserved;
        if may_start && entry.jobs.is_empty() && room > entry.reserved {
            entry.running += 1;
            self.running += 1;
            Decision::Started
        } else if ahead < depth.saturating_add(room) {
            entry.reserved += 1;
            Decision::Reserved
        } else {
            Decision::Full
        }
    }

    /// Counts a run as running if no other is in progress, even during a pause, and tells whether it did.
    pub(super) fn start_if_idle(&mut self, tenant: Ulid) -> bool {
        let is_idle = self.in_progress() == 0;
        self.running += usize::from(is_idle);
        self.entry(tenant).running += usize::from(is_idle);
        is_idle
    }

    pub(super) fn unreserve(&mut self, tenant: Ulid) {
        self.entry(tenant).reserved -= 1;
    }

    pub(super) fn enqueue(&mut self, tenant: Ulid, job: T) {
        self.entry(tenant).jobs.push_back(job);
        self.mark_ready(tenant);
    }

    /// Takes the first job that matches out of the queue.
    pub(super) fn withdraw(&mut self, tenant: Ulid, matches: impl Fn(&T) -> bool) -> Option<T> {
        let queue = &mut self.entry(tenant).jobs;
        queue.remove(queue.iter().position(matches)?)
    }

    pub(super) fn release(&mut self, tenant: Ulid) {
        self.running -= 1;
        self.entry(tenant).running -= 1;
        self.mark_ready(tenant);
    }

    /// Counts one of the tenant's running runs as waiting, or one of its waiting runs as running.
    pub(super) fn set_waiting(&mut self, tenant: Ulid, is_waiting: bool) {
        let shift = |running: &mut usize, waiting: &mut usize| {
            let (from, to) = if is_waiting { (running, waiting) } else { (waiting, running) };
            (*from, *to) = (*from - 1, *to + 1);
        };
        shift(&mut self.running, &mut self.waiting);
        let entry = self.entry(tenant);
        shift(&mut entry.running, &mut entry.waiting);
        self.mark_ready(tenant);
    }

    /// The next job that may start, which is then counted as running.
    pub(super) fn start_next(&mut self) -> Option<(Ulid, T)> {
        while self.pauses == 0 && self.running < self.capacity {
            let position = self.ready.iter().position(|tenant| self.server_room(*tenant) > 0)?;
            let tenant = self.ready.remove(position)?;
            let has_room = self.own_room(tenant) > 0;
            let entry = self.entry(tenant);
            entry.is_ready = false;
            if has_room && let Some(job) = entry.jobs.pop_front() {
                entry.running += 1;
                self.running += 1;
                self.mark_ready(tenant);
                return Some((tenant, job));
            }
        }
        None
    }

    fn mark_ready(&mut self, tenant: Ulid) {
        let entry = self.entry(tenant);
        if !entry.is_ready && !entry.jobs.is_empty() && self.own_room(tenant) > 0 {
            self.entry(tenant).is_ready = true;
            self.ready.push_back(tenant);
        }
    }

    /// How many more runs the limits on one tenant allow.
    fn own_room(&mut self, tenant: Ulid) -> usize {
        let (max_running, max_waiting) = (self.capacity - self.capacity / 4, self.max_waiting);
        let TenantQueue { limit, running, waiting, .. } = *self.entry(tenant);
        let room = limit.saturating_sub(running + waiting).min(max_running.saturating_sub(running));
        if waiting < max_waiting { room } else { 0 }
    }

    /// How many of the server's free permits the tenant may take.
    fn server_room(&self, tenant: Ulid) -> usize {
        let free = self.capacity.saturating_sub(self.running);
        let running = self.tenants.get(&tenant).map_or(0, |entry| entry.running);
        free.saturating_sub(self.capacity / RESERVE_DIVISOR).max(FEW_RUNS.saturating_sub(running).min(free))
    }

    fn entry(&mut self, tenant: Ulid) -> &mut TenantQueue<T> {
        self.tenants.entry(tenant).or_insert_with(|| TenantQueue {
            limit: usize::MAX,
            running: 0,
            waiting: 0,
            jobs: VecDeque::new(),
            reserved: 0,
            is_ready: false,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const A: Ulid = Ulid::from_parts(0, 1);
    const B: Ulid = Ulid::from_parts(0, 2);

    fn start_all(queue: &mut FairQueue<&'static str>) -> Vec<&'static str> {
        std::iter::from_fn(|| queue.start_next()).map(|(_, job)| job).collect()
    }

    #[test]
    fn tenants_take_turns_however_long_their_queues() {
        let mut queue = FairQueue::new(1, 100);
        ["a1", "a2", "a3", "a4"].into_iter().for_each(|job| queue.enqueue(A, job));
        ["b1", "b2"].into_iter().for_each(|job| queue.enqueue(B, job));
        let mut order = Vec::new();
        while let Some((tenant, job)) = queue.start_next() {
            assert!(queue.start_next().is_none());
            order.push(job);
            queue.release(tenant);
        }
        assert_eq!(order, ["a1", "b1", "a2", "b2", "a3", "a4"]);
    }

    #[test]
    fn a_tenant_at_its_limit_holds_up_nobody_else() {
        let mut queue = FairQueue::new(8, 100);
        queue.set_limit(A, 1);
        ["a1", "a2", "a3"].into_iter().for_each(|job| queue.enqueue(A, job));
        queue.enqueue(B, "b1");
        assert_eq!(start_all(&mut queue), ["a1", "b1"]);
        queue.set_limit(A, 2);
        assert_eq!(start_all(&mut queue), ["a2"]);
        queue.release(A);
        assert_eq!(start_all(&mut queue), ["a3"]);
    }

    #[test]
    fn a_tenant_without_a_limit_leaves_room_for_others() {
        let mut queue = FairQueue::<()>::new(8, 100);
        let started = (0..8).filter(|_| queue.admit(A, 100, true) == Decision::Started).count();
        assert_eq!(started, 6);
        assert_eq!(queue.admit(B, 100, true), Decision::Started);
    }

    #[test]
    fn waiting_runs_count_only_against_their_tenants_own_limit() {
        let mut queue = FairQueue::new(1, 100);
        queue.set_limit(A, 2);
        ["a1", "a2", "a3"].into_iter().for_each(|job| queue.enqueue(A, job));
        assert_eq!((start_all(&mut queue), queue.reached_limit(A)), (vec!["a1"], Some("max_running")));
        queue.set_waiting(A, true);
        assert_eq!(start_all(&mut queue), ["a2"]);
        queue.set_waiting(A, true);
        queue.enqueue(B, "b1");
        assert_eq!((start_all(&mut queue), queue.reached_limit(A)), (vec!["b1"], Some("max_concurrent_executions")));

        // A run that goes on may exceed the server's capacity, and then holds up the next one.
        queue.set_waiting(A, false);
        queue.enqueue(B, "b2");
        queue.release(B);
        assert_eq!((start_all(&mut queue), queue.in_progress()), (vec![], 2));
    }

    #[test]
    fn busy_tenants_leave_permits_for_one_that_has_few_runs() {
        let mut queue = FairQueue::new(64, 100);
        (0..64).for_each(|_| [A, B].into_iter().for_each(|tenant| queue.enqueue(tenant, "busy")));
        assert_eq!(start_all(&mut queue).len(), 56);
        queue.enqueue(Ulid::from_parts(0, 3), "quiet");
        assert_eq!(start_all(&mut queue), ["quiet"]);
    }

    #[test]
    fn a_burst_is_admitted_up_to_the_limit_plus_the_depth() {
        for may_start in [true, false] {
            let mut queue = FairQueue::<()>::new(100, 100);
            queue.set_limit(A, 2);
            assert_eq!((0..10).filter(|_| queue.admit(A, 3, may_start) != Decision::Full).count(), 5);
        }
    }

    #[test]
    fn a_withdrawn_job_frees_its_place() {
        let mut queue = FairQueue::new(1, 100);
        assert_eq!(queue.admit(A, 1, true), Decision::Started);
        queue.enqueue(A, "queued");
        assert_eq!(queue.admit(A, 1, true), Decision::Full);
        assert_eq!(queue.withdraw(A, |job| *job == "queued"), Some("queued"));
        assert_eq!(queue.admit(A, 1, true), Decision::Reserved);
    }
}
