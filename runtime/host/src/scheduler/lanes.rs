//! Who goes next: each tenant has a lane, and lanes with room take turns.

use std::collections::{HashMap, VecDeque};

use ulid::Ulid;

pub(super) struct Lanes<T> {
    capacity: usize,
    running: usize,
    lanes: HashMap<Ulid, Lane<T>>,
    /// The tenants that have something queued and room to run it, in turn.
    turns: VecDeque<Ulid>,
}

struct Lane<T> {
    limit: usize,
    running: usize,
    queue: VecDeque<T>,
    /// Places held for runs that are admitted but not yet durable.
    reserved: usize,
    has_turn: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Admission {
    /// It is counted as running.
    Started,
    /// It has a place in the queue.
    Reserved,
    Full,
}

impl<T> Lanes<T> {
    pub(super) fn new(capacity: usize) -> Self {
        Self { capacity: capacity.max(1), running: 0, lanes: HashMap::new(), turns: VecDeque::new() }
    }

    pub(super) fn running(&self) -> usize {
        self.running
    }

    pub(super) fn load(&self, tenant: Ulid) -> (usize, usize) {
        self.lanes.get(&tenant).map_or((0, 0), |lane| (lane.running, lane.queue.len()))
    }

    /// Sets how many of a tenant's runs may be in progress; 0 means as many as one tenant may ever have.
    pub(super) fn set_limit(&mut self, tenant: Ulid, limit: usize) {
        let most = self.most_for_one();
        self.lane(tenant).limit = if limit == 0 { most } else { limit.min(most) };
        self.offer_turn(tenant);
    }

    /// Admits a new run: at once if `may_start` and nothing is ahead of it, else to a queue of up to `depth`.
    pub(super) fn admit(&mut self, tenant: Ulid, depth: usize, may_start: bool) -> Admission {
        let free = self.capacity - self.running;
        let lane = self.lane(tenant);
        let (room, ahead) = (lane.limit.saturating_sub(lane.running).min(free), lane.queue.len() + lane.reserved);
        if may_start && lane.queue.is_empty() && room > lane.reserved {
            lane.running += 1;
            self.running += 1;
            Admission::Started
        } else if ahead < depth.saturating_add(room) {
            lane.reserved += 1;
            Admission::Reserved
        } else {
            Admission::Full
        }
    }

    pub(super) fn unreserve(&mut self, tenant: Ulid) {
        self.lane(tenant).reserved -= 1;
    }

    pub(super) fn enqueue(&mut self, tenant: Ulid, job: T) {
        self.lane(tenant).queue.push_back(job);
        self.offer_turn(tenant);
    }

    /// Takes the first job that matches out of the queue.
    pub(super) fn withdraw(&mut self, tenant: Ulid, matches: impl Fn(&T) -> bool) -> Option<T> {
        let queue = &mut self.lane(tenant).queue;
        queue.remove(queue.iter().position(matches)?)
    }

    pub(super) fn release(&mut self, tenant: Ulid) {
        self.running -= 1;
        self.lane(tenant).running -= 1;
        self.offer_turn(tenant);
    }

    /// The next job that may start, which is then counted as running.
    pub(super) fn start_next(&mut self) -> Option<(Ulid, T)> {
        while self.running < self.capacity {
            let tenant = self.turns.pop_front()?;
            let lane = self.lane(tenant);
            lane.has_turn = false;
            if lane.running < lane.limit
                && let Some(job) = lane.queue.pop_front()
            {
                lane.running += 1;
                self.running += 1;
                self.offer_turn(tenant);
                return Some((tenant, job));
            }
        }
        None
    }

    fn offer_turn(&mut self, tenant: Ulid) {
        let lane = self.lane(tenant);
        if !lane.has_turn && !lane.queue.is_empty() && lane.running < lane.limit {
            lane.has_turn = true;
            self.turns.push_back(tenant);
        }
    }

    fn most_for_one(&self) -> usize {
        self.capacity - self.capacity / 4
    }

    fn lane(&mut self, tenant: Ulid) -> &mut Lane<T> {
        let limit = self.most_for_one();
        self.lanes.entry(tenant).or_insert_with(|| Lane {
            limit,
            running: 0,
            queue: VecDeque::new(),
            reserved: 0,
            has_turn: false,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const A: Ulid = Ulid::from_parts(0, 1);
    const B: Ulid = Ulid::from_parts(0, 2);

    fn start_all(lanes: &mut Lanes<&'static str>) -> Vec<&'static str> {
        std::iter::from_fn(|| lanes.start_next()).map(|(_, job)| job).collect()
    }

    #[test]
    fn tenants_take_turns_however_long_their_queues() {
        let mut lanes = Lanes::new(1);
        ["a1", "a2", "a3", "a4"].into_iter().for_each(|job| lanes.enqueue(A, job));
        ["b1", "b2"].into_iter().for_each(|job| lanes.enqueue(B, job));
        let mut order = Vec::new();
        while let Some((tenant, job)) = lanes.start_next() {
            assert!(lanes.start_next().is_none());
            order.push(job);
            lanes.release(tenant);
        }
        assert_eq!(order, ["a1", "b1", "a2", "b2", "a3", "a4"]);
    }

    #[test]
    fn a_tenant_at_its_limit_holds_up_nobody_else() {
        let mut lanes = Lanes::new(8);
        lanes.set_limit(A, 1);
        ["a1", "a2", "a3"].into_iter().for_each(|job| lanes.enqueue(A, job));
        lanes.enqueue(B, "b1");
        assert_eq!(start_all(&mut lanes), ["a1", "b1"]);
        lanes.set_limit(A, 2);
        assert_eq!(start_all(&mut lanes), ["a2"]);
        lanes.release(A);
        assert_eq!(start_all(&mut lanes), ["a3"]);
    }

    #[test]
    fn a_tenant_without_a_limit_leaves_room_for_others() {
        let mut lanes = Lanes::<()>::new(8);
        let started = (0..8).filter(|_| lanes.admit(A, 100, true) == Admission::Started).count();
        assert_eq!(started, 6);
        assert_eq!(lanes.admit(B, 100, true), Admission::Started);
    }

    #[test]
    fn a_burst_is_admitted_up_to_the_limit_plus_the_depth() {
        for may_start in [true, false] {
            let mut lanes = Lanes::<()>::new(100);
            lanes.set_limit(A, 2);
            assert_eq!((0..10).filter(|_| lanes.admit(A, 3, may_start) != Admission::Full).count(), 5);
        }
    }

    #[test]
    fn a_withdrawn_job_frees_its_place() {
        let mut lanes = Lanes::new(1);
        assert_eq!(lanes.admit(A, 1, true), Admission::Started);
        lanes.enqueue(A, "queued");
        assert_eq!(lanes.admit(A, 1, true), Admission::Full);
        assert_eq!(lanes.withdraw(A, |job| *job == "queued"), Some("queued"));
        assert_eq!(lanes.admit(A, 1, true), Admission::Reserved);
    }
}
