//! The loop that executes one run until it ends or parks.

use std::collections::{HashMap, HashSet};
use std::mem::take;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::{AbortHandle, Abortable, BoxFuture};
use futures_util::stream::FuturesUnordered;
use runnel_engine::{Command, Event, Run};
use runnel_storage::executions::Ending;
use runnel_storage::journal::{Effect, Entry, Inbox, Loaded, NodeStatus, Rest};
use runnel_storage::waits::{Arm, Awaiting};
use runnel_storage::{Error, Journal, Result};
use runnel_types::{Code, Fault, Step, Timestamp};
use serde_json::{Value, json};
use tokio::time::Instant;

use super::context::Context;
use super::nodes::{Finished, Nodes};
use super::recovery::{Recovered, recover};
use super::translate;
use crate::Tenant;
use crate::scheduler::RunPermit;
use crate::tenant::RunHandle;

/// How far the stored history of a running run may lag behind. A run that has not used the database by then is stored
/// anyway, so that it can be seen and canceled.
const SAVE_AFTER: Duration = Duration::from_millis(25);
/// How often a run checks its time limit while all of its nodes are slow.
const TIME_LIMIT_CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// A run with this much unwritten history waits for the writer, which bounds its memory.
const MAX_UNWRITTEN_BYTES: usize = 256 << 10;
/// A run that expects to go on within this time stays in memory, so that a loop of short waits or sub-flows is
/// not restored for every pass.
const LINGER_MS: Timestamp = 1000;
/// State up to this packed size is cheap enough to checkpoint at every park and to restore on an async thread.
const SMALL_STATE_BYTES: usize = 8 << 10;

/// Connects one run's engine to the sandbox and the journal.
///
/// It is made by [`Driver::begin`] for a new run or by [`Driver::resume`] for a stored one. [`Driver::drive`] then
/// alternates between executing the engine's commands and giving the engine the next outcome. Whatever the engine is
/// given is journaled first, so that recovery can give it the same again.
pub(super) struct Driver<'a> {
    tenant: &'a Arc<Tenant>,
    handle: &'a RunHandle,
    nodes: Arc<Nodes>,
    run: Run,
    session: Value,
    calls: FuturesUnordered<Abortable<BoxFuture<'static, Result<Finished>>>>,
    running: HashMap<Step, Running>,
    /// When each open wait is expected to end, where that can be told.
    waits: HashMap<Step, Option<Timestamp>>,
    /// The events that the engine has been given since the last [`Self::execute_commands`], as journal entries. The
    /// next two fields hold its commands, and the effects that must be stored with those entries.
    entries: Vec<Entry>,
    commands: Vec<Command>,
    effects: Vec<Effect>,
    permit: Option<RunPermit>,
    /// How long the run was active before `active_since`. Time spent waiting does not count.
    active_ms: i64,
    active_since: Instant,
    checkpoint_bytes: usize,
}

/// A call of a node that has not returned.
struct Running {
    abort: AbortHandle,
    /// When the call began. It is `None` once the history shows the node as running.
    unrecorded_since: Option<Timestamp>,
}

impl<'a> Driver<'a> {
    pub(super) async fn begin(journal: Journal, handle: &'a RunHandle, permit: RunPermit) -> Result<Self> {
        let context = Context::new(handle.tenant(), journal.start()).await?;
        Ok(Self::start(Nodes::new(context, journal), handle, permit, None))
    }

    pub(super) async fn resume(mut loaded: Loaded, handle: &'a RunHandle, permit: RunPermit) -> Result<Self> {
        let context = Context::new(handle.tenant(), loaded.journal.start()).await?;
        let nodes = Nodes::new(context.clone(), loaded.journal.clone());
        let (recovered, loaded) = if loaded.size() <= SMALL_STATE_BYTES {
            (recover(&context, &mut loaded), loaded)
        } else {
            let recovering = tokio::task::spawn_blocking(move || (recover(&context, &mut loaded), loaded));
            recovering.await.map_err(|error| Error::Refused(crate::host::task_failed(error)))?
        };
        let Some(Recovered { run, finish }) = recovered? else {
            return Ok(Self::start(nodes, handle, permit, loaded.inbox.session));
        };
        let mut driver = Self::new(nodes, handle, permit, run);
        driver.active_ms = loaded.active_ms;
        driver.checkpoint_bytes = loaded.checkpoint.map_or(0, |state| state.len());

        // Nodes that were running start again. Waits are already in the database and need not be stored again, except
        // in a retry.
        let signalled = loaded.inbox.signals.iter().map(|(step, _)| step);
        let known: HashSet<_> = loaded.armed.iter().chain(signalled).collect();
        for command in finish.map_or_else(|| driver.run.outstanding(), |finish| vec![finish]) {
            match command {
                Command::Arm { step, wait } if known.contains(&step) => drop(driver.track_wait(step, wait)),
                command => driver.commands.push(command),
            }
        }
        driver.on_inbox(loaded.inbox);
        Ok(driver)
    }

    fn start(nodes: Arc<Nodes>, handle: &'a RunHandle, permit: RunPermit, session: Option<Value>) -> Self {
        let (at, mut commands) = (handle.tenant().now(), Vec::new());
        let inputs = nodes.context.inputs(session.clone().unwrap_or_default());
        let run = Run::start(nodes.context.flow.clone(), inputs, at, &mut commands);
        let entries = session
            .iter()
            .map(|value| Entry::Session { value: value.clone(), at })
            .chain([Entry::Began { at }])
            .collect();
        Self { commands, entries, session: session.unwrap_or_default(), ..Self::new(nodes, handle, permit, run) }
    }

    fn new(nodes: Arc<Nodes>, handle: &'a RunHandle, permit: RunPermit, run: Run) -> Self {
        nodes.journal.tap(&nodes.context.flow);
        Self {
            tenant: handle.tenant(),
            handle,
            nodes,
            run,
            session: Value::Null,
            calls: FuturesUnordered::new(),
            running: HashMap::new(),
            waits: HashMap::new(),
            entries: Vec::new(),
            commands: Vec::new(),
            effects: Vec::new(),
            permit: Some(permit),
            active_ms: 0,
            active_since: Instant::now(),
            checkpoint_bytes: 0,
        }
    }

    /// Goes on until the run ends or parks.
    pub(super) async fn drive(mut self) -> Result<()> {
        let time_limit = translate::seconds_in_ms(self.tenant.record().limits.execution_timeout_sec);
        let mut startup_permit = self.tenant.runs.startup_permits.acquire().await.ok();
        self.active_since = Instant::now();
        let mut last_save = self.active_since;
        while self.execute_commands().await? {
            if self.handle.take_wake() {
                let inbox = self.journal().collect().await?;
                self.on_inbox(inbox);
                continue;
            }
            if let Some(limit) = time_limit.filter(|limit| self.active_time() >= *limit) {
                self.time_out(limit);
                break;
            }
            if self.running.is_empty() {
                drop(startup_permit.take());
                match self.suspend().await? {
                    Some(inbox) => self.on_inbox(inbox),
                    None => break,
                }
                continue;
            }
            let now = Instant::now();
            if self.journal().unwritten_bytes() > MAX_UNWRITTEN_BYTES {
                self.journal().durable().await?;
            }
            let mut next_check = last_save + SAVE_AFTER;
            if now >= next_check {
                drop(startup_permit.take());
                self.save();
                (last_save, next_check) = (now, now + TIME_LIMIT_CHECK_INTERVAL);
            }
            // Nodes that only compute never yield, so the driver yields here to let other tasks use the thread.
            tokio::task::coop::consume_budget().await;
            tokio::select! {
                biased;
                Some(called) = self.calls.next() => if let Ok(finished) = called {
                    self.on_node_returned(finished?);
                },
                () = self.handle.woken() => {}
                () = tokio::time::sleep_until(next_check) => {}
            }
        }
        Ok(())
    }

    /// Stores the history so far, with the calls that are under way.
    fn save(&mut self) {
        for (step, call) in &mut self.running {
            if let Some(at) = call.unrecorded_since.take() {
                let (step, status) = (step.clone(), NodeStatus::Running);
                self.nodes.journal.append(&Entry::Note { step, status, error: None, output: Value::Null, at });
            }
        }
        self.journal().save();
    }

    fn journal(&self) -> &Journal {
        &self.nodes.journal
    }

    fn active_time(&self) -> i64 {
        self.active_ms + self.active_since.elapsed().as_millis() as i64
    }

    /// Gives the engine the outcome of a node, and queues that outcome for the journal.
    fn on_node_returned(&mut self, Finished { entry, node, session_variables }: Finished) {
        self.tenant.telemetry.node_returned(self.journal().start(), &node.node_type, &entry);
        self.running.remove(&entry.step);
        if let (Some(variables), Value::Object(session)) = (session_variables, &self.session) {
            let mut session = session.clone();
            session.insert("variables".into(), variables);
            self.on_session(session.into());
        }
        let start = self.nodes.journal.start();
        self.effects.extend(entry.replies.iter().filter_map(|reply| translate::reply(start, &entry.step.node, reply)));
        self.run.handle(
            Event::Returned { step: entry.step.clone(), outcome: entry.outcome.clone() },
            entry.at,
            &mut self.commands,
        );
        self.entries.push(Entry::Returned(entry));
    }

    /// Gives the engine what the database has collected for the run: a changed session, and the waits that have ended.
    fn on_inbox(&mut self, inbox: Inbox) {
        inbox.session.into_iter().for_each(|session| self.on_session(session));
        let at = self.tenant.now();
        for (step, cause) in inbox.signals {
            self.waits.remove(&step);
            self.entries.push(Entry::Woken { step: step.clone(), cause: cause.clone(), at });
            self.run.handle(Event::Woken { step, cause }, at, &mut self.commands);
        }
    }

    fn on_session(&mut self, value: Value) {
        if value != self.session {
            let at = self.tenant.now();
            self.entries.push(Entry::Session { value: value.clone(), at });
            self.run.handle(Event::Session(value.clone()), at, &mut self.commands);
            self.session = value;
        }
    }

    /// Journals the events that the engine was given, and executes its commands. It tells whether the run goes on.
    ///
    /// Nodes are polled only after this has returned, so no host call is journaled before the entries that led to it.
    async fn execute_commands(&mut self) -> Result<bool> {
        for command in take(&mut self.commands) {
            match command {
                Command::Run(task) => {
                    let (abort, registration) = AbortHandle::new_pair();
                    self.running.insert(task.step.clone(), Running { abort, unrecorded_since: Some(task.now) });
                    self.calls.push(Abortable::new(Box::pin(self.nodes.clone().call(task)), registration));
                }
                Command::Cancel(step) => self.running.remove(&step).iter().for_each(|call| call.abort.abort()),
                Command::Arm { step, wait } => {
                    let arm = self.track_wait(step, wait);
                    self.effects.push(Effect::Arm(arm));
                }
                Command::Disarm(step) => {
                    self.waits.remove(&step);
                    self.effects.push(Effect::Disarm(step));
                }
                Command::Note { step, settled } => self.entries.push(translate::note(step, settled, self.tenant.now())),
                Command::Finish(result) => {
                    let (entry, ending) = translate::end(result);
                    self.entries.push(entry);
                    self.finish(ending);
                    return Ok(false);
                }
            }
        }
        if self.effects.is_empty() {
            self.entries.drain(..).for_each(|entry| self.nodes.journal.append(&entry));
        } else {
            self.nodes.journal.advance(take(&mut self.entries), take(&mut self.effects)).await?;
        }
        Ok(true)
    }

    /// Remembers when a wait is expected to end, and describes the wait for the database.
    fn track_wait(&mut self, step: Step, wait: runnel_engine::Wait) -> Arm {
        let now = self.tenant.now();
        let mut arm = translate::arm(self.tenant, step.clone(), wait, now);
        // A sub-flow gets its trace context in `trigger.headers`, just as a webhook's run does.
        if let Awaiting::Child(child) = &mut arm.awaiting {
            for (name, value) in self.tenant.telemetry.trace_headers(self.journal().start(), &step) {
                child.trigger["headers"][name] = value.into();
            }
        }
        self.waits.insert(step, if matches!(arm.awaiting, Awaiting::Child(_)) { Some(now) } else { arm.until });
        arm
    }

    fn finish(&mut self, ending: Ending) {
        self.calls.clear();
        // Ending the run deletes all of its waits, so only the replies among the effects still matter.
        self.effects.retain(|effect| matches!(effect, Effect::Respond(_) | Effect::Prompt(_) | Effect::Say(_)));
        self.nodes.journal.finish(&self.entries, take(&mut self.effects), ending);
    }

    fn time_out(&mut self, limit_ms: i64) {
        let (at, seconds) = (self.tenant.now(), limit_ms / 1000);
        let stopped = self.running.keys().chain(self.waits.keys()).cloned();
        self.entries.extend(stopped.map(|step| Entry::Note {
            step,
            status: NodeStatus::Canceled,
            error: None,
            output: Value::Null,
            at,
        }));
        let message = format!(
            "the run was active for {seconds} s, the limit `execution_timeout_sec`; raise it with `runnel tenant limits`"
        );
        let details = json!({ "limit": "execution_timeout_sec", "max": seconds });
        self.finish(Ending::Canceled(Fault::new(Code::EXECUTION_TIMEOUT, message).with_details(details)));
    }

    /// Suspends a run that has nothing to do. If a wait is likely to end soon, the run stays in memory without its
    /// permit, and this gives the news. Otherwise the run is parked, and this gives `None`.
    async fn suspend(&mut self) -> Result<Option<Inbox>> {
        self.calls.clear();
        self.nodes = Nodes::new(self.nodes.context.clone(), self.journal().clone());
        let active_ms = self.active_time();
        let soon = self.tenant.now() + LINGER_MS;
        if self.checkpoint_bytes > SMALL_STATE_BYTES || self.waits.values().flatten().any(|expected| *expected <= soon)
        {
            if let Some(inbox) = self.journal().rest(Rest::Linger, active_ms).await? {
                return Ok(Some(inbox));
            }
            self.permit = None;
            // The timeout is a little longer than the expected wait, since a timer fires after it is due, never before.
            let timeout = Duration::from_millis(LINGER_MS.unsigned_abs() * 5 / 4);
            if tokio::time::timeout(timeout, self.handle.woken()).await.is_ok() {
                self.reacquire_permit(active_ms).await?;
                self.handle.take_wake();
                return self.journal().collect().await.map(Some);
            }
        }
        // A large checkpoint is rewritten only when replaying the journal since the last one would cost as much.
        let worthwhile = self.checkpoint_bytes <= SMALL_STATE_BYTES
            || self.journal().bytes_since_checkpoint() >= 4 * self.checkpoint_bytes;
        let inbox = self.journal().rest(Rest::Park(worthwhile.then(|| self.run.checkpoint())), active_ms).await?;
        if inbox.is_some() && self.permit.is_none() {
            self.reacquire_permit(active_ms).await?;
        }
        Ok(inbox)
    }

    async fn reacquire_permit(&mut self, active_ms: i64) -> Result<()> {
        self.permit = Some(self.tenant.host.scheduler.acquire(self.tenant.id()).await.ok_or(Error::Closed)?);
        (self.active_ms, self.active_since) = (active_ms, Instant::now());
        Ok(())
    }
}
