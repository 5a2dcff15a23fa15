//! What a seed decides: time, chance and failures.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use runnel_storage::{Moment, Simulator};
use runnel_types::{RandomSource, Timestamp};
use tokio::sync::watch;
use tokio::time::Instant;

const START: Timestamp = 1_800_000_000_000;
/// After so many, the failures end, so that every run can.
const MAX_FAILURES: u32 = 8;

#[derive(Debug)]
pub struct Fate {
    state: Mutex<State>,
    began: Instant,
    /// From a crash until the restart, nothing is committed and nothing is heard outside.
    pub is_down: watch::Sender<bool>,
}

#[derive(Debug)]
pub struct State {
    pub random: fastrand::Rng,
    pub failures_left: u32,
    /// One in so many chances to fail is taken.
    rarity: u32,
    /// The writer commits after one in so many steps.
    batching: u32,
    pub trace: Vec<String>,
    pub counts: BTreeMap<&'static str, usize>,
}

impl Fate {
    /// No failure happens before [`Self::unleash`].
    pub fn new(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let (rarity, batching) = (random.u32(10..80), random.u32(1..12));
        let state = State { random, failures_left: 0, rarity, batching, trace: Vec::new(), counts: BTreeMap::new() };
        Self { state: Mutex::new(state), began: Instant::now(), is_down: watch::Sender::new(false) }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn unleash(&self) {
        self.state().failures_left = MAX_FAILURES;
    }

    pub fn now(&self) -> Timestamp {
        START + self.began.elapsed().as_millis() as Timestamp
    }

    pub fn one_in(&self, count: u32) -> bool {
        self.state().random.u32(..count) == 0
    }

    pub async fn pause(&self, most_ms: u64) {
        let pause = Duration::from_millis(self.state().random.u64(1..=most_ms));
        tokio::time::sleep(pause).await;
    }

    pub fn note(&self, what: &'static str, detail: impl std::fmt::Display) {
        let mut state = self.state();
        state.trace.push(format!("{:7} {what} {detail}", self.now() - START));
        *state.counts.entry(what).or_default() += 1;
    }

    /// Whether something fails here, where failures are `weight` times as likely as at an operation.
    pub fn strikes(&self, weight: u32) -> bool {
        let State { random, failures_left, rarity, .. } = &mut *self.state();
        let strikes = *failures_left > 0 && random.u32(..*rarity) < weight;
        *failures_left -= u32::from(strikes);
        strikes
    }

    pub fn crash(&self, place: impl std::fmt::Debug) {
        self.note("crash", format_args!("at {place:?}"));
        self.is_down.send_replace(true);
    }
}

impl RandomSource for Fate {
    fn random(&self) -> u128 {
        self.state().random.u128(..)
    }
}

impl Simulator for Fate {
    fn delay(&self) -> Duration {
        Duration::from_millis(if self.one_in(4) { self.state().random.u64(1..12) } else { 0 })
    }

    fn commits_early(&self) -> bool {
        let batching = self.state().batching;
        self.one_in(batching)
    }

    fn fails(&self, moment: Moment) -> bool {
        if *self.is_down.borrow() {
            return true;
        }
        if !self.strikes(1) {
            return false;
        }
        match moment {
            _ if self.one_in(2) => self.crash(moment),
            Moment::Operation => self.note("failed Operation", ""),
            Moment::Commit => self.note("failed Commit", ""),
            Moment::Acknowledgement => self.note("failed Acknowledgement", ""),
        }
        true
    }
}
