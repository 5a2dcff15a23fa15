//! The thread that advances wasmtime's epoch, which is what interrupts guests.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread::{self, Thread};
use std::time::Duration;

use wasmtime::Engine;

/// A tick is short enough that a spinning guest leaves an async thread before other requests are delayed noticeably.
const TICK: Duration = Duration::from_millis(1);
/// The thread parks after this many ticks without a running guest. Under load, the delay spares most calls the cost of
/// unparking it.
const IDLE_TICKS: u32 = 20;

pub(super) struct Ticker {
    state: Arc<State>,
    thread: Thread,
}

#[derive(Default)]
struct State {
    running: AtomicUsize,
    asleep: AtomicBool,
    closed: AtomicBool,
}

impl Ticker {
    pub(super) fn start(engines: Vec<Engine>) -> std::io::Result<Self> {
        let state = Arc::new(State::default());
        let shared = state.clone();
        let thread = thread::Builder::new()
            .name("runnel-epoch".into())
            .spawn(move || (!engines.is_empty()).then(|| shared.tick(&engines)))?;
        Ok(Self { state, thread: thread.thread().clone() })
    }

    /// Makes sure that the epoch advances until the guard is dropped.
    pub(super) fn keep_ticking(&self) -> impl Drop {
        struct Guard<'a>(&'a State);
        impl Drop for Guard<'_> {
            fn drop(&mut self) {
                self.0.running.fetch_sub(1, SeqCst);
            }
        }
        // The thread writes `asleep` and then reads `running`, so at least one side sees the other.
        self.state.running.fetch_add(1, SeqCst);
        if self.state.asleep.load(SeqCst) {
            self.thread.unpark();
        }
        Guard(&self.state)
    }
}

impl Drop for Ticker {
    fn drop(&mut self) {
        self.state.closed.store(true, SeqCst);
        self.thread.unpark();
    }
}

impl State {
    fn tick(&self, engines: &[Engine]) {
        let mut idle = IDLE_TICKS;
        while !self.closed.load(SeqCst) {
            if idle >= IDLE_TICKS {
                self.asleep.store(true, SeqCst);
                if self.running.load(SeqCst) == 0 {
                    thread::park();
                }
                self.asleep.store(false, SeqCst);
                idle = 0;
            }
            thread::sleep(TICK);
            engines.iter().for_each(Engine::increment_epoch);
            idle = if self.running.load(SeqCst) == 0 { idle + 1 } else { 0 };
        }
    }
}
