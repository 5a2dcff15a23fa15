//! Everything that a seed decides: delays, random numbers and failures.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use runnel_storage::{FailurePoint, Simulator};
use runnel_types::{RandomSource, Timestamp};
use tokio::sync::watch;
use tokio::time::Instant;

const START: Timestamp = 1_800_000_000_000;
/// Failures stop after this many, so that every run can end.
const MAX_FAILURES: u32 = 8;

/// Makes all random choices of one simulated history from its seed, and keeps the trace of what happened.
#[derive(Debug)]
pub struct FaultInjector {
    state: Mutex<State>,
    began: Instant,
    /// Whether the server has crashed. Until the restart, nothing is committed and no request or response leaves.
    pub is_down: watch::Sender<bool>,
}

#[derive(Debug)]
pub struct State {
    pub random: fastrand::Rng,
    pub failures_left: u32,
    /// An operation fails with a probability of one in this number.
    failure_odds: u32,
    /// The writer commits after a job with a probability of one in this number.
    commit_odds: u32,
    /// Whether the database is written through a working copy, as a remote one is.
    uses_working_copy: bool,
    pub trace: Vec<String>,
    pub counts: BTreeMap<&'static str, usize>,
}

impl FaultInjector {
    /// No failure happens before [`Self::enable_failures`].
    pub fn new(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let (failure_odds, commit_odds) = (random.u32(10..80), random.u32(1..12));
        let state = State {
            random,
            failures_left: 0,
            failure_odds,
            commit_odds,
            uses_working_copy: seed % 2 == 1,
            trace: Vec::new(),
            counts: BTreeMap::new(),
        };
        Self { state: Mutex::new(state), began: Instant::now(), is_down: watch::Sender::new(false) }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn enable_failures(&self) {
        self.state().failures_left = MAX_FAILURES;
    }

    pub fn now(&self) -> Timestamp {
        START + self.began.elapsed().as_millis() as Timestamp
    }

    pub fn one_in(&self, count: u32) -> bool {
        self.state().random.u32(..count) == 0
    }

    pub async fn random_sleep(&self, most_ms: u64) {
        let random_sleep = Duration::from_millis(self.state().random.u64(1..=most_ms));
        tokio::time::sleep(random_sleep).await;
    }

    pub fn trace_event(&self, what: &'static str, detail: impl std::fmt::Display) {
        let mut state = self.state();
        state.trace.push(format!("{:7} {what} {detail}", self.now() - START));
        *state.counts.entry(what).or_default() += 1;
    }

    /// Decides whether to fail at a point where failures are `weight` times as likely as at an operation.
    pub fn should_fail(&self, weight: u32) -> bool {
        let State { random, failures_left, failure_odds, .. } = &mut *self.state();
        let should_fail = *failures_left > 0 && random.u32(..*failure_odds) < weight;
        *failures_left -= u32::from(should_fail);
        should_fail
    }

    pub fn crash(&self, point: impl std::fmt::Debug) {
        self.trace_event("crash", format_args!("at {point:?}"));
        self.is_down.send_replace(true);
    }
}

impl RandomSource for FaultInjector {
    fn random(&self) -> u128 {
        self.state().random.u128(..)
    }
}

impl Simulator for FaultInjector {
    fn delay(&self) -> Duration {
        Duration::from_millis(if self.one_in(4) { self.state().random.u64(1..12) } else { 0 })
    }

    fn commits_early(&self) -> bool {
        let commit_odds = self.state().commit_odds;
        self.one_in(commit_odds)
    }

    fn uses_working_copy(&self) -> bool {
        self.state().uses_working_copy
    }

    fn fails(&self, point: FailurePoint) -> bool {
        if *self.is_down.borrow() {
            return true;
        }
        if !self.should_fail(1) {
            return false;
        }
        match point {
            _ if self.one_in(2) => self.crash(point),
            FailurePoint::Operation => self.trace_event("failed Operation", ""),
            FailurePoint::Commit => self.trace_event("failed Commit", ""),
            FailurePoint::LogWrite => self.trace_event("failed LogWrite", ""),
            FailurePoint::Acknowledgement => self.trace_event("failed Acknowledgement", ""),
        }
        true
    }
}
