//! Decides which run starts next. Each tenant has its own queue, and the tenants that are under their limit are served
//! round-robin.

use std::collections::{HashMap, VecDeque};

use ulid::Ulid;

pub(super) struct FairQueue<T> {
    capacity: usize,
    running: usize,
    tenants: HashMap<Ulid, TenantQueue<T>>,
    /// The tenants that have a job queued and room to run it, in round-robin order.
    ready: VecDeque<Ulid>,
}

struct TenantQueue<T> {
    limit: usize,
    running: usize,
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
    pub(super) fn new(capacity: usize) -> Self {
        Self { capacity: capacity.max(1), running: 0, tenants: HashMap::new(), ready: VecDeque::new() }
    }

    pub(super) fn running(&self) -> usize {
        self.running
    }

    pub(super) fn load(&self, tenant: Ulid) -> (usize, usize) {
        self.tenants.get(&tenant).map_or((0, 0), |entry| (entry.running, entry.jobs.len()))
    }

    /// Sets how many of a tenant's runs may be in progress; 0 means as many as one tenant may ever have.
    pub(super) fn set_limit(&mut self, tenant: Ulid, limit: usize) {
        let max = self.max_per_tenant();
        self.entry(tenant).limit = if limit == 0 { max } else { limit.min(max) };
        self.mark_ready(tenant);
    }

    /// Admits a new run: at once if `may_start` and nothing is ahead of it, else to a queue of up to `depth`.
    pub(super) fn admit(&mut self, tenant: Ulid, depth: usize, may_start: bool) -> Decision {
        let free = self.capacity - self.running;
        let entry = self.entry(tenant);
        let (room, ahead) = (entry.limit.saturating_sub(entry.running).min(free), entry.jobs.len() + entry.reserved);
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

    /// The next job that may start, which is then counted as running.
    pub(super) fn start_next(&mut self) -> Option<(Ulid, T)> {
        while self.running < self.capacity {
            let tenant = self.ready.pop_front()?;
            let entry = self.entry(tenant);
            entry.is_ready = false;
            if entry.running < entry.limit
                && let Some(job) = entry.jobs.pop_front()
            {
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
        if !entry.is_ready && !entry.jobs.is_empty() && entry.running < entry.limit {
            entry.is_ready = true;
            self.ready.push_back(tenant);
        }
    }

    fn max_per_tenant(&self) -> usize {
        self.capacity - self.capacity / 4
    }

    fn entry(&mut self, tenant: Ulid) -> &mut TenantQueue<T> {
        let limit = self.max_per_tenant();
        self.tenants.entry(tenant).or_insert_with(|| TenantQueue {
            limit,
            running: 0,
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
        let mut queue = FairQueue::new(1);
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
        let mut queue = FairQueue::new(8);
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
        let mut queue = FairQueue::<()>::new(8);
        let started = (0..8).filter(|_| queue.admit(A, 100, true) == Decision::Started).count();
        assert_eq!(started, 6);
        assert_eq!(queue.admit(B, 100, true), Decision::Started);
    }

    #[test]
    fn a_burst_is_admitted_up_to_the_limit_plus_the_depth() {
        for may_start in [true, false] {
            let mut queue = FairQueue::<()>::new(100);
            queue.set_limit(A, 2);
            assert_eq!((0..10).filter(|_| queue.admit(A, 3, may_start) != Decision::Full).count(), 5);
        }
    }

    #[test]
    fn a_withdrawn_job_frees_its_place() {
        let mut queue = FairQueue::new(1);
        assert_eq!(queue.admit(A, 1, true), Decision::Started);
        queue.enqueue(A, "queued");
        assert_eq!(queue.admit(A, 1, true), Decision::Full);
        assert_eq!(queue.withdraw(A, |job| *job == "queued"), Some("queued"));
        assert_eq!(queue.admit(A, 1, true), Decision::Reserved);
    }
}
