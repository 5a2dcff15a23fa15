//! Replays one recorded run through another version of its flow.
//!
//! Events come in their recorded order and at their recorded times. A node that gets the same input as before is not
//! run, and gives its recorded output, so any time or random number in that output stays the same. Every other node
//! runs in the sandbox.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use runnel_engine::{Command, Event, Failure, Task, Wait};
use runnel_flow::Flow;
use runnel_host::Tenant;
use runnel_host::offline::{self, OfflineEngine, OfflineNodes};
use runnel_storage::Result;
use runnel_storage::journal::{Entry, NodeStatus, Returned, Start};
use runnel_types::memory::OutOfMemory;
use runnel_types::{Awaited, Cause, Json, Outcome, Step, Timestamp};
use serde_json::{Value, json};

use super::difference::{self, Difference, DifferenceKind as Kind, between, between_texts, truncate};
use crate::recording::Recording;
use crate::recording::calls::Mismatch;

/// How many steps a version may take beyond the recorded ones before it counts as an endless loop.
const MAX_EXTRA_STEPS: usize = 10_000;
/// This much of a value's text is more than a report shows.
const SHOWN_BYTES: usize = 1024;

/// The order in which pending tasks and waits are handled. An earlier variant goes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Priority {
    /// A node that is not in the recording runs at once.
    New,
    /// Recorded steps follow their positions in the journal.
    Recorded(usize),
    /// Timers that did not fire in the recording follow the times at which they are due.
    Timer(Timestamp),
    /// A node that was canceled in the recording comes last, so that it is canceled again. So does a wait that only an
    /// outside event could end.
    Last,
}

/// Something that the engine has asked for, and whose result it has not been given yet.
enum Pending {
    Task(Task),
    Wait(Wait),
}

/// Takes the driver's place for one replayed run. It queues the engine's commands, answers them one at a time from the
/// recording or the sandbox, and collects the differences.
struct Replayer<'a> {
    tenant: &'a Arc<Tenant>,
    recording: &'a Recording,
    nodes: OfflineNodes,
    engine: OfflineEngine,
    now: Timestamp,
    pending: BTreeMap<(Priority, Step), Pending>,
    /// The priority under which each step is in `pending`, so that a canceled step can be removed.
    priorities: HashMap<Step, Priority>,
    /// The engine has been given the changes of `session` in all entries before this position.
    session_position: usize,
    /// The positions at which the run was retried, and of which the engine has not been told, last first.
    retries: Vec<usize>,
    /// The steps that were canceled in the recorded run.
    canceled: HashSet<&'a Step>,
    /// The attempts of which a turn has run in the sandbox. The recorded results of their later turns no longer apply.
    changed: HashSet<Step>,
    /// The steps that have started a sub-flow or an approval in the replay. Any difference in them is already reported.
    awaited: HashSet<Step>,
    replies: Vec<(Arc<str>, Value)>,
    differences: Vec<Difference>,
}

/// Replays a recording through `flow`, and gives at most one difference for each kind and node.
pub(super) async fn replay_run(
    tenant: &Arc<Tenant>,
    recording: &Recording,
    flow: Arc<Flow>,
    start: Start,
) -> Result<Vec<Difference>> {
    let (nodes, (now, session)) = (recording.nodes(tenant, flow, Arc::new(start)), recording.began.clone());
    let (engine, mut commands) = nodes.start(session, now).await?;
    let mut replayer = Replayer {
        engine,
        tenant,
        recording,
        nodes,
        now,
        pending: BTreeMap::new(),
        priorities: HashMap::new(),
        session_position: 0,
        retries: (0..recording.entries.len())
            .rev()
            .filter(|at| matches!(recording.entries[*at], Entry::Retried { .. }))
            .collect(),
        canceled: recording.entries.iter().filter_map(canceled_step).collect(),
        changed: HashSet::new(),
        awaited: HashSet::new(),
        replies: Vec::new(),
        differences: Vec::new(),
    };
    for _ in 0..recording.entries.len() + MAX_EXTRA_STEPS {
        // What a run undoes is compared only if the recorded run undid something too. Otherwise its failure is the news.
        let new_failure = replayer.engine.undo_cause().filter(|_| recording.summary.undo.is_none()).cloned();
        if let Some(result) = replayer.enqueue(std::mem::take(&mut commands)).or(new_failure.map(Err)) {
            replayer.compare_ending(result).await?;
            return Ok(replayer.differences);
        }
        let Some(event) = replayer.next_event().await? else {
            replayer.compare_replies(false);
            return Ok(replayer.differences);
        };
        commands = replayer.engine.handle(event, replayer.now).await?;
    }
    replayer.report(Kind::Unrecorded, "", format!("it takes over {MAX_EXTRA_STEPS} steps more than it did"));
    Ok(replayer.differences)
}

fn canceled_step(entry: &Entry) -> Option<&Step> {
    if let Entry::StepStatus { step, status: NodeStatus::Canceled, .. } = entry { Some(step) } else { None }
}

fn attempt_of(step: &Step) -> Step {
    Step { turn: 0, ..step.clone() }
}

/// The sub-flow or approval that an outcome asks for.
fn awaited_request(outcome: &Outcome) -> Option<Json> {
    let Outcome::Suspended(suspension) = outcome else { return None };
    match &suspension.on {
        Awaited::Flow { flow, tag, input } => {
            let call =
                Json::object([("flow", json!(flow).into()), ("tag", json!(tag).into()), ("input", input.clone())]);
            Some(Json::object([("flow", call)]))
        }
        approval @ Awaited::Approval { .. } => Some(json!(approval).into()),
        _ => None,
    }
}

impl Replayer<'_> {
    fn report(&mut self, kind: Kind, node: &str, detail: String) {
        if !self.differences.iter().any(|known| known.kind == kind && known.node == node) {
            self.differences.push(Difference { kind, node: node.to_owned(), detail });
        }
    }

    /// Queues the engine's commands, and gives the run's result if the run has ended.
    fn enqueue(&mut self, commands: Vec<Command>) -> Option<std::result::Result<Json, Failure>> {
        for command in commands {
            let (priority, step, pending) = match command {
                Command::Run(task) => {
                    let otherwise = if self.canceled.contains(&task.step) { Priority::Last } else { Priority::New };
                    let priority =
                        self.recording.returned.get(&task.step).map_or(otherwise, |at| Priority::Recorded(*at));
                    (priority, task.step.clone(), Pending::Task(task))
                }
                Command::Arm { step, wait } => {
                    let otherwise = match wait {
                        Wait::Node { on: Awaited::Timer, until: Some(until) } | Wait::Backoff { until } => {
                            Priority::Timer(until)
                        }
                        Wait::Rate(_) => Priority::New,
                        Wait::Node { .. } | Wait::Deadline { .. } | Wait::Undo { .. } => Priority::Last,
                    };
                    (
                        self.recording.woken.get(&step).map_or(otherwise, |at| Priority::Recorded(*at)),
                        step,
                        Pending::Wait(wait),
                    )
                }
                Command::Cancel(step) | Command::Disarm(step) => {
                    self.priorities.remove(&step).and_then(|priority| self.pending.remove(&(priority, step)));
                    continue;
                }
                Command::RecordSettled { .. } => continue,
                Command::Finish(result) => return Some(result),
            };
            self.priorities.insert(step.clone(), priority);
            self.pending.insert((priority, step), pending);
        }
        None
    }

    /// Handles the first pending task or wait, and gives the resulting event. It gives `None` if the replay cannot go
    /// on.
    async fn next_event(&mut self) -> Result<Option<Event>> {
        let next = self.pending.first_key_value().map(|((priority, _), _)| *priority);
        if let Some(position) = self.retries.pop_if(|at| next > Some(Priority::Recorded(*at)))
            && let Entry::Retried { repeated, at } = &self.recording.entries[position]
        {
            self.apply_session_changes(position).await?;
            self.now = *at;
            return Ok(Some(Event::Retried(repeated.clone())));
        }
        let Some(((priority, step), pending)) = self.pending.pop_first() else { return Ok(None) };
        self.priorities.remove(&step);
        let recorded =
            if let Priority::Recorded(at) = priority { Some(self.apply_session_changes(at).await?) } else { None };
        let cause = match (pending, recorded.map(|at| &self.recording.entries[at]), priority) {
            (Pending::Task(task), ..) => {
                return Ok(self.call(task).await?.map(|outcome| Event::Returned { step, outcome }));
            }
            (Pending::Wait(wait), Some(Entry::Woken { cause, at, .. }), _) => {
                let (cause, at) = match wait {
                    // The changed node may time out before the recorded answer came, or at another time than it did.
                    Wait::Node { until: Some(until), .. }
                        if self.changed.contains(&attempt_of(&step)) && (until < *at || *cause == Cause::Timer) =>
                    {
                        (Cause::Timer, until)
                    }
                    _ => (cause.clone(), *at),
                };
                self.now = at;
                cause
            }
            (Pending::Wait(Wait::Rate(_)), ..) => Cause::Timer,
            (_, _, Priority::Timer(until)) => {
                self.now = self.now.max(until);
                Cause::Timer
            }
            _ => {
                self.report(Kind::Unrecorded, &step.node, "it waits for an answer that the run never had".to_owned());
                return Ok(None);
            }
        };
        Ok(Some(Event::Woken { step, cause }))
    }

    /// Gives the engine the changes of `session` and the reports of sub-flows that were recorded before `position`.
    async fn apply_session_changes(&mut self, position: usize) -> Result<usize> {
        for entry in self.recording.entries.get(self.session_position..position).unwrap_or_default() {
            if let Entry::Session { value, at } = entry {
                self.engine.handle(Event::Session(value.clone()), *at).await?;
            } else if let Some((event @ Event::Undoable { .. }, at)) = offline::undo_event(entry) {
                self.engine.handle(event, at).await?;
            }
        }
        self.session_position = self.session_position.max(position);
        Ok(position)
    }

    async fn call(&mut self, task: Task) -> Result<Option<Outcome>> {
        let (recording, step) = (self.recording, task.step.clone());
        let before = recording.result(&step);
        let is_unchanged =
            recording.flow.node(&step.node) == Some(&task.node) && !self.changed.contains(&attempt_of(&step));
        let is_same = match before.filter(|_| is_unchanged) {
            Some(before) => {
                self.difference(&before.input, &task.input).await?.is_none() && recording.calls.mark_used(&step)
            }
            None => false,
        };
        let returned = match before.filter(|_| is_same) {
            Some(before) => before.clone(),
            None => match self.run_in_sandbox(task, before).await? {
                Some(returned) => returned,
                None => return Ok(None),
            },
        };
        self.now = before.map_or(self.now, |before| before.at);
        self.replies.extend(returned.replies.iter().map(|reply| (step.node.clone(), difference::reply(reply))));
        if let Some(asked) = awaited_request(&returned.outcome) {
            let detail = match before.and_then(|before| awaited_request(&before.outcome)) {
                Some(before) => self.difference(&before, &asked).await?,
                None => Some(format!("new: {}", truncate(&asked.abbreviated(SHOWN_BYTES).to_string()))),
            };
            detail.into_iter().for_each(|detail| self.report(Kind::Call, &step.node, detail));
            self.awaited.insert(step);
        }
        Ok(Some(returned.outcome))
    }

    /// Runs a node in the sandbox. It gives `None` if the node made a call that the recording cannot answer.
    async fn run_in_sandbox(&mut self, task: Task, before: Option<&Returned>) -> Result<Option<Returned>> {
        let (calls, node) = (&self.recording.calls, task.step.node.clone());
        self.recording.recover_arguments(self.tenant).await?;
        self.changed.insert(attempt_of(&task.step));
        calls.set_step(task.step.clone());
        let returned = self.nodes.call(task).await?;
        // The input of a built-in node shows what changed more clearly than its host calls do. That is not so for a
        // script or a custom node.
        let has_grants = self.nodes.flow().node(&node).is_some_and(|spec| spec.grants.is_some());
        let in_input = match before.filter(|_| !has_grants) {
            Some(before) => self.difference(&before.input, &returned.input).await?,
            None => None,
        };
        for mismatch in calls.take_mismatches() {
            match mismatch {
                Mismatch::Changed { ask, before } => {
                    let how = in_input.clone().unwrap_or_else(|| between_texts(&before, &ask.arguments));
                    self.report(Kind::of(&ask), &node, format!("{}, {how}", truncate(&ask.target)));
                }
                Mismatch::New(ask) => {
                    self.report(Kind::of(&ask), &node, format!("new: {}", ask.target));
                    // The present data refused the write, which does not tell whether the data at the time would have.
                    if let Outcome::Failed { error, .. } = &returned.outcome {
                        self.report(Kind::Unrecorded, &node, format!("{} cannot be tried out: {error}", ask.target));
                        return Ok(None);
                    }
                }
                Mismatch::Unrecorded(ask) => {
                    let how = in_input.map(|how| format!(", {how}")).unwrap_or_default();
                    self.report(Kind::Unrecorded, &node, format!("{}{how}", truncate(&ask.target)));
                    return Ok(None);
                }
            }
        }
        Ok(Some(returned))
    }

    /// Describes the first difference between two values. Unless their texts are equal they are parsed, which is
    /// charged to the recording's memory and, for large values, done off the async threads.
    fn difference(&self, before: &Json, after: &Json) -> impl Future<Output = Result<Option<String>>> + Send + use<> {
        let (before, after, mut memory) = (before.clone(), after.clone(), self.recording.scope().reservation());
        let is_large = before.is_large() || after.is_large();
        let mut compare = move || {
            if before == after {
                return Ok(None);
            }
            memory.try_resize(before.parsed_bytes() + after.parsed_bytes()).map_err(OutOfMemory::for_request)?;
            Ok(between("", &before.to_value(), &after.to_value()))
        };
        let tenant = self.tenant.clone();
        async move { if is_large { tenant.compute(compare).await } else { compare() } }
    }

    /// Reports the first reply that differs. A missing reply counts only if the run has come to its end.
    fn compare_replies(&mut self, has_ended: bool) {
        let results = self.recording.results();
        let mut before =
            results.flat_map(|it| it.replies.iter().map(|reply| (it.step.node.clone(), difference::reply(reply))));
        for (node, reply) in std::mem::take(&mut self.replies) {
            let detail = before
                .next()
                .map_or(Some(format!("new: {}", truncate(&reply.to_string()))), |(_, old)| between("", &old, &reply));
            if let Some(detail) = detail {
                return self.report(Kind::Answer, &node, detail);
            }
        }
        if let Some((node, reply)) = before.next().filter(|_| has_ended) {
            self.report(Kind::Answer, &node, format!("no longer: {}", truncate(&reply.to_string())));
        }
    }

    async fn compare_ending(&mut self, result: std::result::Result<Json, Failure>) -> Result<()> {
        let recording = self.recording;
        match (&recording.summary.error, result) {
            (None, Ok(output)) => self
                .difference(&recording.output(), &output)
                .await?
                .into_iter()
                .for_each(|it| self.report(Kind::Output, "", it)),
            (Some(old), Ok(_)) => self.report(Kind::Status, "", format!("failed with {} -> completed", old.code)),
            (Some(old), Err(new)) if old.code == new.error.code => {}
            (old, Err(Failure { error, step })) => {
                let old = old.as_ref().map_or("completed".to_owned(), |old| format!("failed with {}", old.code));
                self.report(Kind::Status, &step.node, format!("{old} -> failed with {}", truncate(&error.to_string())));
            }
        }
        self.compare_replies(true);
        if recording.calls.has_unused() {
            recording.recover_arguments(self.tenant).await?;
        }
        for recorded in recording.calls.take_unused() {
            if let Some(ask) = recorded.ask.filter(|ask| ask.writes) {
                self.report(Kind::of(&ask), &recorded.call.step.node, format!("no longer: {}", truncate(&ask.target)));
            }
        }
        for before in recording.results() {
            if let Some(asked) = awaited_request(&before.outcome).filter(|_| !self.awaited.contains(&before.step)) {
                self.report(Kind::Call, &before.step.node, format!("no longer: {}", truncate(&asked.to_string())));
            }
        }
        Ok(())
    }
}
