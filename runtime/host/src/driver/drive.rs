//! The driver's loop.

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
use super::replay::{Replayed, replay};
use super::translate;
use crate::Tenant;
use crate::scheduler::Slot;
use crate::tenant::Presence;

/// How far a running run's stored history may lag. A run that has not touched the database by then is stored
/// anyway, so that it can be seen and canceled.
const SAVE_AFTER: Duration = Duration::from_millis(25);
/// How often a run whose nodes are all slow looks at its time limit.
const LOOK_EVERY: Duration = Duration::from_millis(500);
/// A run with this much unwritten history waits for the writer, which bounds its memory.
const MAX_UNWRITTEN_BYTES: usize = 256 << 10;
/// A run that expects to go on within this time stays in memory, so that a loop of short waits or sub-flows is
/// not restored for every pass.
const LINGER_MS: Timestamp = 1000;
/// State up to this packed size is cheap enough to checkpoint at every park and to restore on an async thread.
const SMALL_STATE_BYTES: usize = 8 << 10;

pub(super) struct Driver<'a> {
    tenant: &'a Arc<Tenant>,
    presence: &'a Presence,
    nodes: Arc<Nodes>,
    run: Run,
    session: Value,
    calls: FuturesUnordered<Abortable<BoxFuture<'static, Result<Finished>>>>,
    running: HashMap<Step, Running>,
    /// When each open wait is expected to end, where that can be told.
    waits: HashMap<Step, Option<Timestamp>>,
    /// What the engine has been told and has answered since the last [`Self::carry_out`].
    entries: Vec<Entry>,
    commands: Vec<Command>,
    effects: Vec<Effect>,
    slot: Option<Slot>,
    /// Active time before `active_since`.
    active_ms: i64,
    active_since: Instant,
    checkpoint_bytes: usize,
}

/// A call of a node that has not returned.
struct Running {
    abort: AbortHandle,
    /// When it began, until the history says so.
    unrecorded_since: Option<Timestamp>,
}

impl<'a> Driver<'a> {
    pub(super) async fn begin(
        tenant: &'a Arc<Tenant>,
        journal: Journal,
        presence: &'a Presence,
        slot: Slot,
    ) -> Result<Self> {
        let context = Context::new(tenant, journal.start()).await?;
        Ok(Self::start(tenant, Nodes::new(context, journal), presence, slot, None))
    }

    pub(super) async fn resume(
        tenant: &'a Arc<Tenant>,
        mut loaded: Loaded,
        presence: &'a Presence,
        slot: Slot,
    ) -> Result<Self> {
        let context = Context::new(tenant, loaded.journal.start()).await?;
        let nodes = Nodes::new(context.clone(), loaded.journal.clone());
        let (replayed, loaded) = if loaded.size() <= SMALL_STATE_BYTES {
            (replay(&context, &mut loaded), loaded)
        } else {
            let replaying = tokio::task::spawn_blocking(move || (replay(&context, &mut loaded), loaded));
            replaying.await.map_err(|error| Error::Refused(crate::host::interrupted(error)))?
        };
        let Some(Replayed { run, finish }) = replayed? else {
            return Ok(Self::start(tenant, nodes, presence, slot, loaded.inbox.session));
        };
        let mut driver = Self::new(tenant, nodes, presence, slot, run);
        driver.active_ms = loaded.active_ms;
        driver.checkpoint_bytes = loaded.checkpoint.map_or(0, |state| state.len());

        // Nodes that were running start again. Waits are in the database already, except in a retry.
        let signalled = loaded.inbox.signals.iter().map(|(step, _)| step);
        let known: HashSet<_> = loaded.armed.iter().chain(signalled).collect();
        for command in finish.map_or_else(|| driver.run.outstanding(), |finish| vec![finish]) {
            match command {
                Command::Arm { step, wait } if known.contains(&step) => drop(driver.expect(step, wait)),
                command => driver.commands.push(command),
            }
        }
        driver.take_in(loaded.inbox);
        Ok(driver)
    }

    fn start(
        tenant: &'a Arc<Tenant>,
        nodes: Arc<Nodes>,
        presence: &'a Presence,
        slot: Slot,
        session: Option<Value>,
    ) -> Self {
        let (at, mut commands) = (tenant.now(), Vec::new());
        let inputs = nodes.context.inputs(session.clone().unwrap_or_default());
        let run = Run::start(nodes.context.flow.clone(), inputs, at, &mut commands);
        let entries = session
            .iter()
            .map(|value| Entry::Session { value: value.clone(), at })
            .chain([Entry::Began { at }])
            .collect();
        Self {
            commands,
            entries,
            session: session.unwrap_or_default(),
            ..Self::new(tenant, nodes, presence, slot, run)
        }
    }

    fn new(tenant: &'a Arc<Tenant>, nodes: Arc<Nodes>, presence: &'a Presence, slot: Slot, run: Run) -> Self {
        nodes.journal.tap(&nodes.context.flow);
        Self {
            tenant,
            presence,
            nodes,
            run,
            session: Value::Null,
            calls: FuturesUnordered::new(),
            running: HashMap::new(),
            waits: HashMap::new(),
            entries: Vec::new(),
            commands: Vec::new(),
            effects: Vec::new(),
            slot: Some(slot),
            active_ms: 0,
            active_since: Instant::now(),
            checkpoint_bytes: 0,
        }
    }

    /// Goes on until the run ends or parks.
    pub(super) async fn drive(mut self) -> Result<()> {
        let time_limit = translate::seconds_in_ms(self.tenant.record().limits.execution_timeout_sec);
        let mut setting_out = self.tenant.setting_out.acquire().await.ok();
        self.active_since = Instant::now();
        let mut last_save = self.active_since;
        while self.carry_out().await? {
            if self.presence.take_wake() {
                let inbox = self.journal().collect().await?;
                self.take_in(inbox);
                continue;
            }
            if let Some(limit) = time_limit.filter(|limit| self.active_time() >= *limit) {
                self.time_out(limit);
                break;
            }
            if self.running.is_empty() {
                drop(setting_out.take());
                match self.rest().await? {
                    Some(inbox) => self.take_in(inbox),
                    None => break,
                }
                continue;
            }
            let now = Instant::now();
            if self.journal().unwritten_bytes() > MAX_UNWRITTEN_BYTES {
                self.journal().durable().await?;
            }
            let mut look_again = last_save + SAVE_AFTER;
            if now >= look_again {
                drop(setting_out.take());
                self.save();
                (last_save, look_again) = (now, now + LOOK_EVERY);
            }
            // Nodes that only compute never wait, so the thread is shared here.
            tokio::task::coop::consume_budget().await;
            tokio::select! {
                biased;
                Some(called) = self.calls.next() => if let Ok(finished) = called {
                    self.take_return(finished?);
                },
                () = self.presence.woken() => {}
                () = tokio::time::sleep_until(look_again) => {}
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

    fn take_return(&mut self, Finished { entry, node, session_variables }: Finished) {
        self.tenant.telemetry.node_returned(self.journal().start(), &node.node_type, &entry);
        self.running.remove(&entry.step);
        if let (Some(variables), Value::Object(session)) = (session_variables, &self.session) {
            let mut session = session.clone();
            session.insert("variables".into(), variables);
            self.take_session(session.into());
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

    fn take_in(&mut self, inbox: Inbox) {
        inbox.session.into_iter().for_each(|session| self.take_session(session));
        let at = self.tenant.now();
        for (step, cause) in inbox.signals {
            self.waits.remove(&step);
            self.entries.push(Entry::Woken { step: step.clone(), cause: cause.clone(), at });
            self.run.handle(Event::Woken { step, cause }, at, &mut self.commands);
        }
    }

    fn take_session(&mut self, value: Value) {
        if value != self.session {
            let at = self.tenant.now();
            self.entries.push(Entry::Session { value: value.clone(), at });
            self.run.handle(Event::Session(value.clone()), at, &mut self.commands);
            self.session = value;
        }
    }

    /// Journals what the engine was told, and does what it answered. Tells whether the run goes on.
    ///
    /// Calls are polled only after this has returned, so no host call precedes the entries that led to it.
    async fn carry_out(&mut self) -> Result<bool> {
        for command in take(&mut self.commands) {
            match command {
                Command::Run(task) => {
                    let (handle, registration) = AbortHandle::new_pair();
                    self.running.insert(task.step.clone(), Running { abort: handle, unrecorded_since: Some(task.now) });
                    self.calls.push(Abortable::new(Box::pin(self.nodes.clone().call(task)), registration));
                }
                Command::Cancel(step) => self.running.remove(&step).iter().for_each(|call| call.abort.abort()),
                Command::Arm { step, wait } => {
                    let arm = self.expect(step, wait);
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

    fn expect(&mut self, step: Step, wait: runnel_engine::Wait) -> Arm {
        let now = self.tenant.now();
        let mut arm = translate::arm(self.tenant, step.clone(), wait, now);
        // A sub-flow finds its trace where a webhook's run does.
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
        // The run's end gives up all of its waits.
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

    /// Waits without a slot for a wait to end, or parks the run and gives `None`.
    async fn rest(&mut self) -> Result<Option<Inbox>> {
        self.calls.clear();
        self.nodes = Nodes::new(self.nodes.context.clone(), self.journal().clone());
        let active_ms = self.active_time();
        let soon = self.tenant.now() + LINGER_MS;
        if self.checkpoint_bytes > SMALL_STATE_BYTES || self.waits.values().flatten().any(|expected| *expected <= soon)
        {
            if let Some(inbox) = self.journal().rest(Rest::Linger, active_ms).await? {
                return Ok(Some(inbox));
            }
            self.slot = None;
            // A little longer than expected, since a timer fires after it is due, never before.
            let patience = Duration::from_millis(LINGER_MS.unsigned_abs() * 5 / 4);
            if tokio::time::timeout(patience, self.presence.woken()).await.is_ok() {
                self.take_turn(active_ms).await?;
                self.presence.take_wake();
                return self.journal().collect().await.map(Some);
            }
        }
        // A large state is written anew only when replaying the journal since would cost as much.
        let worthwhile = self.checkpoint_bytes <= SMALL_STATE_BYTES
            || self.journal().bytes_since_checkpoint() >= 4 * self.checkpoint_bytes;
        let inbox = self.journal().rest(Rest::Park(worthwhile.then(|| self.run.checkpoint())), active_ms).await?;
        if inbox.is_some() && self.slot.is_none() {
            self.take_turn(active_ms).await?;
        }
        Ok(inbox)
    }

    async fn take_turn(&mut self, active_ms: i64) -> Result<()> {
        self.slot = Some(self.tenant.host.scheduler.acquire(self.tenant.id()).await.ok_or(Error::Closed)?);
        (self.active_ms, self.active_since) = (active_ms, Instant::now());
        Ok(())
    }
}
