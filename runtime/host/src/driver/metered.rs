//! Runs the engine within its tenant's shares of processor time and memory.

use std::sync::Arc;
use std::time::Duration;

use runnel_engine::{Command, Event, Failure, Progress, Run, UndoProgress};
use runnel_types::memory::MemoryScope;
use runnel_types::{Fault, MIB, Timestamp};
use tokio::time::Instant;

use super::memory::RunMemory;
use super::supervisor::{Halt, Supervise};
use crate::Tenant;

/// The work that the engine or an expression may do on an async thread, which takes about half a millisecond.
pub(crate) const INLINE_ALLOWANCE: usize = 256 << 10;
/// The usual work of one slice in the thread pool, which takes about as long as a guest's time slice.
pub(crate) const POOL_ALLOWANCE: usize = 4 * MIB;
/// An allowance that covers any one expression. A slice gets more only to copy a value that is larger still.
const EXPRESSION_ALLOWANCE: usize = 65 * MIB;
/// Values of up to this size are copied, serialised, parsed and freed on an async thread.
pub(crate) const INLINE_BYTES: usize = 128 << 10;
/// How long a run keeps an async thread before it yields.
const TIME_SLICE: Duration = Duration::from_millis(1);

/// The engine of one run, together with the run's memory reservation. Stored runs, dry runs and replays all use it.
///
/// Its owner calls [`start`](Self::start) or [`restore`](Self::restore), then [`handle`](Self::handle) for each event,
/// and takes the commands in between. An event is handled on the calling thread if it causes little work. Otherwise it
/// goes on in slices in the thread pool, and memory is reserved before each of them. After a [`Halt`], the only valid
/// call is [`fail`](Self::fail), and only if the halt was for lack of memory.
pub(super) struct MeteredRun {
    tenant: Arc<Tenant>,
    /// It is `None` before the run has started, and while the thread pool has it.
    engine: Option<Box<Engine>>,
    pub(super) memory: RunMemory,
    /// The memory that the owner holds for the run, outside the engine and the commands that it has not taken.
    pub(super) held_bytes: usize,
    slice_started: Instant,
}

/// The part of a run that moves to the thread pool and back.
struct Engine {
    run: Run,
    commands: Vec<Command>,
    command_bytes: usize,
}

impl Engine {
    fn advance(&mut self, allowance: usize) -> Progress {
        let before = self.commands.len();
        let progress = self.run.advance(allowance, &mut self.commands);
        self.command_bytes += self.commands[before..].iter().map(Command::memory_bytes).sum::<usize>();
        progress
    }

    fn memory_bytes(&self) -> usize {
        self.run.memory_bytes() + self.command_bytes
    }
}

impl MeteredRun {
    pub(super) fn new(tenant: &Arc<Tenant>, scope: &MemoryScope) -> Self {
        let (tenant, memory) = (tenant.clone(), RunMemory::new(scope));
        Self { tenant, engine: None, memory, held_bytes: 0, slice_started: Instant::now() }
    }

    /// Whether the run has been started or restored.
    pub(super) fn has_started(&self) -> bool {
        self.engine.is_some()
    }

    /// Whether the engine has issued its last command.
    pub(super) fn is_finished(&self) -> bool {
        self.engine.as_ref().is_some_and(|engine| engine.run.is_finished())
    }

    /// Whether a cancellation or the time limit has stopped the engine.
    pub(super) fn is_canceled(&self) -> bool {
        self.engine.as_ref().is_some_and(|engine| engine.run.is_canceled())
    }

    pub(super) fn undo_progress(&self) -> UndoProgress {
        self.engine.as_ref().map(|engine| engine.run.undo_progress()).unwrap_or_default()
    }

    /// The failure for which the engine is undoing or has undone its nodes.
    pub(super) fn undo_cause(&self) -> Option<&Failure> {
        self.engine.as_ref()?.run.undo_cause()
    }

    /// Takes a run from [`Run::new`], and begins its first nodes.
    pub(super) async fn start(&mut self, run: Run, supervisor: &mut impl Supervise) -> Result<(), Halt> {
        self.restore(run);
        self.run_until_idle(0, supervisor).await
    }

    /// Takes a run from [`Run::restore`].
    pub(super) fn restore(&mut self, run: Run) {
        self.engine = Some(Box::new(Engine { run, commands: Vec::new(), command_bytes: 0 }));
    }

    /// Gives the engine an event, and waits until it is handled.
    pub(super) async fn handle(
        &mut self,
        event: Event,
        at: Timestamp,
        supervisor: &mut impl Supervise,
    ) -> Result<(), Halt> {
        let bytes = event.memory_bytes();
        self.engine().run.submit(event, at);
        self.run_until_idle(bytes, supervisor).await
    }

    async fn run_until_idle(&mut self, event_bytes: usize, supervisor: &mut impl Supervise) -> Result<(), Halt> {
        let progress = match event_bytes <= INLINE_BYTES {
            true => self.engine().advance(INLINE_ALLOWANCE),
            false => Progress::Paused { needed: 0 },
        };
        if let Progress::Paused { needed } = progress {
            // The future is boxed, so that it does not enlarge that of every run.
            Box::pin(self.advance_in_pool(needed, event_bytes, supervisor)).await?;
        }
        self.charge(supervisor).await?;
        self.yield_if_due().await;
        Ok(())
    }

    async fn advance_in_pool(
        &mut self,
        mut needed: usize,
        mut event_bytes: usize,
        supervisor: &mut impl Supervise,
    ) -> Result<(), Halt> {
        let mut allowance = POOL_ALLOWANCE;
        loop {
            supervisor.check_deadline()?;
            // The event counts by itself until the first slice has moved it into the engine's state.
            self.memory.charge(self.total_bytes() + std::mem::take(&mut event_bytes), supervisor).await?;
            // An interrupted expression starts again from its beginning, so its allowance grows in large steps.
            let wanted = if needed > allowance { (4 * allowance).min(EXPRESSION_ALLOWANCE) } else { POOL_ALLOWANCE };
            allowance = self.memory.reserve_headroom(needed, wanted.max(needed + needed / 8), supervisor).await?;
            match self.with_engine_in_pool(move |engine| engine.advance(allowance), supervisor).await? {
                Progress::Idle => return Ok(()),
                Progress::Paused { needed: more } => needed = more,
            }
        }
    }

    /// Fails the run for good. The commands then end with [`Command::Finish`], unless it has something to undo.
    pub(super) async fn fail(&mut self, error: Fault, supervisor: &mut impl Supervise) -> Result<(), Halt> {
        self.with_engine_in_pool(|engine| engine.run.fail(error, &mut engine.commands), supervisor).await
    }

    /// Takes the commands that the engine has issued, with an estimate of the memory that they hold.
    pub(super) fn take_commands(&mut self) -> (Vec<Command>, usize) {
        let engine = self.engine();
        (std::mem::take(&mut engine.commands), std::mem::take(&mut engine.command_bytes))
    }

    /// Serialises the state of an idle run.
    pub(super) async fn checkpoint(&mut self, supervisor: &mut impl Supervise) -> Result<Vec<u8>, Halt> {
        self.copy_state(Run::checkpoint, supervisor).await
    }

    /// Gives the calls and waits that are open in an idle run.
    pub(super) async fn outstanding(&mut self, supervisor: &mut impl Supervise) -> Result<Vec<Command>, Halt> {
        self.copy_state(Run::outstanding, supervisor).await
    }

    /// Makes something out of the engine's state that can be as large as that state.
    async fn copy_state<T: Send + 'static>(
        &mut self,
        copy: fn(&Run) -> T,
        supervisor: &mut impl Supervise,
    ) -> Result<T, Halt> {
        let bytes = self.engine().run.memory_bytes();
        if bytes <= INLINE_BYTES {
            return Ok(copy(&self.engine().run));
        }
        self.make_room(bytes, supervisor).await?;
        Box::pin(self.with_engine_in_pool(move |engine| copy(&engine.run), supervisor)).await
    }

    /// Brings the reservation in line with what the run holds, and waits for room if it has grown.
    pub(super) async fn charge(&mut self, supervisor: &mut impl Supervise) -> Result<(), Halt> {
        self.memory.charge(self.total_bytes(), supervisor).await
    }

    /// Reserves room for a temporary copy of `bytes`, until the next charge. A run near its limit gets what is left, so
    /// that it can still be stored.
    pub(super) async fn make_room(&mut self, bytes: usize, supervisor: &mut impl Supervise) -> Result<(), Halt> {
        if bytes > INLINE_BYTES {
            self.charge(supervisor).await?;
            Box::pin(self.memory.reserve_headroom(0, bytes, supervisor)).await?;
        }
        Ok(())
    }

    /// Does work whose time is in proportion to `bytes`: at once if they are few, and in the thread pool otherwise.
    pub(super) async fn compute<T: Send + 'static>(
        &mut self,
        bytes: usize,
        work: impl FnOnce() -> T + Send + 'static,
        supervisor: &mut impl Supervise,
    ) -> Result<T, Halt> {
        if bytes <= INLINE_BYTES {
            return Ok(work());
        }
        let output = Box::pin(supervisor.wait(self.tenant.compute(work))).await;
        self.begin_time_slice();
        output
    }

    async fn with_engine_in_pool<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut Engine) -> T + Send + 'static,
        supervisor: &mut impl Supervise,
    ) -> Result<T, Halt> {
        let mut engine = self.engine.take().expect("the run has started and not halted");
        let (output, engine) = self.compute(usize::MAX, move || (work(&mut engine), engine), supervisor).await?;
        self.engine = Some(engine);
        Ok(output)
    }

    /// Records that the run has just got its thread back after a wait.
    pub(super) fn begin_time_slice(&mut self) {
        self.slice_started = Instant::now();
    }

    /// Lets other tasks use the thread if the run has had it for a time slice. Nodes that only compute never wait, so
    /// a loop of them would otherwise keep the thread.
    pub(super) async fn yield_if_due(&mut self) {
        if self.slice_started.elapsed() >= TIME_SLICE {
            let turn = async {
                let _turn = self.tenant.runs.yield_permits.acquire().await;
                tokio::task::yield_now().await;
            };
            Box::pin(turn).await;
            self.begin_time_slice();
        }
        // A virtual clock stands still while a task runs, so there the run yields by the number of its steps.
        tokio::task::coop::consume_budget().await;
    }

    fn total_bytes(&self) -> usize {
        self.held_bytes + self.engine.as_deref().map_or(0, Engine::memory_bytes)
    }

    fn engine(&mut self) -> &mut Engine {
        self.engine.as_mut().expect("the run has started and not halted")
    }
}

impl Drop for MeteredRun {
    /// Frees a large state in the thread pool, and keeps it charged until then.
    fn drop(&mut self) {
        if let Some(engine) = self.engine.take_if(|engine| engine.memory_bytes() > INLINE_BYTES) {
            let garbage = (engine, self.memory.take());
            drop(self.tenant.compute(move || drop(garbage)));
        }
    }
}
