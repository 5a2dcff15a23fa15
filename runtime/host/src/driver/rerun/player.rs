//! Takes one recorded run through another version of its flow.
//!
//! Events come in their recorded order and at their recorded times. A node that is given what it was given before
//! gives what it gave before, so whatever it drew from a clock or by chance holds. Any other runs in the sandbox.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use runnel_engine::{Command, Event, Failure, Run, Task, Wait};
use runnel_flow::Flow;
use runnel_storage::Result;
use runnel_storage::journal::{Entry, NodeStatus, Returned, Start};
use runnel_types::{Awaited, Cause, Outcome, Step, Timestamp, json as json_text};
use serde_json::{Value, json};

use super::book::Surprise;
use super::difference::{self, Difference, DifferenceKind as Kind, between, between_texts, cut};
use super::recording::Recording;
use crate::Tenant;
use crate::driver::nodes::Nodes;

/// Steps beyond the recorded ones, after which a version is taken to be going round in circles.
const MAX_EXTRA_STEPS: usize = 10_000;

/// When something that is open has its turn.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Turn {
    /// A node that the record does not have runs at once.
    New,
    /// By its place in the journal.
    Recorded(usize),
    /// A wait that the record does not end, by when its time is up.
    Timer(Timestamp),
    /// A node that was called off, and should be again, or a wait that only somebody outside could end.
    Last,
}

enum Open {
    Task(Task),
    Wait(Wait),
}

struct Player<'a> {
    tenant: &'a Arc<Tenant>,
    recording: &'a Recording,
    nodes: Arc<Nodes>,
    run: Run,
    now: Timestamp,
    agenda: BTreeMap<(Turn, Step), Open>,
    turns: HashMap<Step, Turn>,
    /// The entries before this have had their changes of `session` passed on.
    passed: usize,
    /// Steps that the journal mentions without their having returned.
    called_off: HashSet<&'a Step>,
    /// Attempts of which a turn ran in the sandbox. What their later turns recorded no longer holds.
    changed: HashSet<Step>,
    /// Steps that started a sub-flow or an approval as the record has it, or with a difference that is noted.
    awaited: HashSet<Step>,
    replies: Vec<(Arc<str>, Value)>,
    differences: Vec<Difference>,
}

pub(super) async fn play(
    tenant: &Arc<Tenant>,
    recording: &Recording,
    flow: Arc<Flow>,
    start: Start,
) -> Result<Vec<Difference>> {
    let (nodes, (now, session)) = (recording.nodes(tenant, flow.clone(), Arc::new(start)), recording.began.clone());
    let mut commands = Vec::new();
    let mut player = Player {
        run: Run::start(flow, nodes.context.inputs(session), now, &mut commands),
        tenant,
        recording,
        nodes,
        now,
        agenda: BTreeMap::new(),
        turns: HashMap::new(),
        passed: 0,
        called_off: recording.entries.iter().filter_map(was_under_way).collect(),
        changed: HashSet::new(),
        awaited: HashSet::new(),
        replies: Vec::new(),
        differences: Vec::new(),
    };
    for _ in 0..recording.entries.len() + MAX_EXTRA_STEPS {
        tokio::task::coop::consume_budget().await;
        if let Some(result) = player.take(std::mem::take(&mut commands)) {
            player.compare_ending(result).await?;
            return Ok(player.differences);
        }
        let Some(event) = player.next_event().await? else {
            player.compare_replies(false);
            return Ok(player.differences);
        };
        player.run.handle(event, player.now, &mut commands);
    }
    player.note(Kind::Unrecorded, "", format!("it takes over {MAX_EXTRA_STEPS} steps more than it did"));
    Ok(player.differences)
}

fn was_under_way(entry: &Entry) -> Option<&Step> {
    if let Entry::Note { step, status: NodeStatus::Canceled, .. } = entry { Some(step) } else { None }
}

fn attempt_of(step: &Step) -> Step {
    Step { turn: 0, ..step.clone() }
}

fn parse(json: &str) -> Value {
    json_text::from_stored(json.as_bytes()).unwrap_or_default()
}

/// The sub-flow or approval that an outcome asks for.
fn outside(outcome: &Outcome) -> Option<Value> {
    let Outcome::Suspended(suspension) = outcome else { return None };
    matches!(suspension.on, Awaited::Flow { .. } | Awaited::Approval { .. }).then(|| json!(suspension.on))
}

impl Player<'_> {
    fn note(&mut self, kind: Kind, node: &str, detail: String) {
        if !self.differences.iter().any(|known| known.kind == kind && known.node == node) {
            self.differences.push(Difference { kind, node: node.to_owned(), detail });
        }
    }

    /// Puts the engine's commands on the agenda, and gives the run's result if it has one.
    fn take(&mut self, commands: Vec<Command>) -> Option<std::result::Result<Value, Failure>> {
        for command in commands {
            let (turn, step, open) = match command {
                Command::Run(task) => {
                    let otherwise = if self.called_off.contains(&task.step) { Turn::Last } else { Turn::New };
                    let turn = self.recording.returned.get(&task.step).map_or(otherwise, |at| Turn::Recorded(*at));
                    (turn, task.step.clone(), Open::Task(task))
                }
                Command::Arm { step, wait } => {
                    let otherwise = match wait {
                        Wait::Node { on: Awaited::Timer, until: Some(until) } | Wait::Backoff { until } => {
                            Turn::Timer(until)
                        }
                        Wait::Node { .. } | Wait::Deadline { .. } => Turn::Last,
                    };
                    (
                        self.recording.woken.get(&step).map_or(otherwise, |at| Turn::Recorded(*at)),
                        step,
                        Open::Wait(wait),
                    )
                }
                Command::Cancel(step) | Command::Disarm(step) => {
                    self.turns.remove(&step).and_then(|turn| self.agenda.remove(&(turn, step)));
                    continue;
                }
                Command::Note { .. } => continue,
                Command::Finish(result) => return Some(result),
            };
            self.turns.insert(step.clone(), turn);
            self.agenda.insert((turn, step), open);
        }
        None
    }

    /// Gives `None` if the replay cannot go on.
    async fn next_event(&mut self) -> Result<Option<Event>> {
        let Some(((turn, step), open)) = self.agenda.pop_first() else { return Ok(None) };
        self.turns.remove(&step);
        let recorded = if let Turn::Recorded(at) = turn { Some(self.pass_to(at)) } else { None };
        let cause = match (open, recorded.map(|at| &self.recording.entries[at]), turn) {
            (Open::Task(task), ..) => {
                return Ok(self.call(task).await?.map(|outcome| Event::Returned { step, outcome }));
            }
            (Open::Wait(wait), Some(Entry::Woken { cause, at, .. }), _) => {
                let (cause, at) = match wait {
                    // The node may now give up before its answer came, or later than it did.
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
            (_, _, Turn::Timer(until)) => {
                self.now = self.now.max(until);
                Cause::Timer
            }
            _ => {
                self.note(Kind::Unrecorded, &step.node, "it waits for an answer that the run never had".to_owned());
                return Ok(None);
            }
        };
        Ok(Some(Event::Woken { step, cause }))
    }

    /// Tells the engine of the changes of `session` that came before an entry.
    fn pass_to(&mut self, position: usize) -> usize {
        for entry in self.recording.entries.get(self.passed..position).unwrap_or_default() {
            if let Entry::Session { value, at } = entry {
                self.run.handle(Event::Session(value.clone()), *at, &mut Vec::new());
            }
        }
        self.passed = self.passed.max(position);
        position
    }

    async fn call(&mut self, task: Task) -> Result<Option<Outcome>> {
        let (recording, step) = (self.recording, task.step.clone());
        let before = recording.result(&step);
        let is_same = |before: &&Returned| {
            recording.flow.node(&step.node) == Some(&task.node)
                && !self.changed.contains(&attempt_of(&step))
                && (before.input.get() == task.input || parse(before.input.get()) == parse(&task.input))
                && recording.book.repeat(&step)
        };
        let returned = match before.filter(is_same) {
            Some(before) => before.clone(),
            None => match self.run_anew(task, before).await? {
                Some(returned) => returned,
                None => return Ok(None),
            },
        };
        self.now = before.map_or(self.now, |before| before.at);
        self.replies.extend(returned.replies.iter().map(|reply| (step.node.clone(), difference::reply(reply))));
        if let Some(asked) = outside(&returned.outcome) {
            let detail = match before.and_then(|before| outside(&before.outcome)) {
                Some(before) => between("", &before, &asked),
                None => Some(format!("new: {}", cut(&asked.to_string()))),
            };
            detail.into_iter().for_each(|detail| self.note(Kind::Call, &step.node, detail));
            self.awaited.insert(step);
        }
        Ok(Some(returned.outcome))
    }

    /// Gives `None` if the node asked for something that nothing can stand in for.
    async fn run_anew(&mut self, task: Task, before: Option<&Returned>) -> Result<Option<Returned>> {
        let (book, node) = (&self.recording.book, task.step.node.clone());
        self.recording.learn_arguments(self.tenant).await?;
        self.changed.insert(attempt_of(&task.step));
        book.turn_to(task.step.clone());
        let returned = self.nodes.clone().call(task).await?.entry;
        // What a built-in node is given says what it does more clearly than its calls. A script's code does not.
        let is_confined = self.nodes.context.flow.node(&node).is_some_and(|spec| spec.grants.is_some());
        let in_input = before
            .filter(|_| !is_confined)
            .and_then(|before| between("", &parse(before.input.get()), &parse(returned.input.get())));
        for surprise in book.take_surprises() {
            match surprise {
                Surprise::Changed { ask, before } => {
                    let how = in_input.clone().unwrap_or_else(|| between_texts(&before, &ask.arguments));
                    self.note(Kind::of(&ask), &node, format!("{}, {how}", cut(&ask.target)));
                }
                Surprise::New(ask) => {
                    self.note(Kind::of(&ask), &node, format!("new: {}", ask.target));
                    // The present data refused it, which says nothing of the data as it was.
                    if let Outcome::Failed { error, .. } = &returned.outcome {
                        self.note(Kind::Unrecorded, &node, format!("{} cannot be tried out: {error}", ask.target));
                        return Ok(None);
                    }
                }
                Surprise::Unrecorded(ask) => {
                    let how = in_input.map(|how| format!(", {how}")).unwrap_or_default();
                    self.note(Kind::Unrecorded, &node, format!("{}{how}", cut(&ask.target)));
                    return Ok(None);
                }
            }
        }
        Ok(Some(returned))
    }

    /// Replies that are missing count only if the run has come to its end.
    fn compare_replies(&mut self, has_ended: bool) {
        let results = self.recording.results();
        let mut before =
            results.flat_map(|it| it.replies.iter().map(|reply| (it.step.node.clone(), difference::reply(reply))));
        for (node, reply) in std::mem::take(&mut self.replies) {
            let detail = before
                .next()
                .map_or(Some(format!("new: {}", cut(&reply.to_string()))), |(_, old)| between("", &old, &reply));
            if let Some(detail) = detail {
                return self.note(Kind::Answer, &node, detail);
            }
        }
        if let Some((node, reply)) = before.next().filter(|_| has_ended) {
            self.note(Kind::Answer, &node, format!("no longer: {}", cut(&reply.to_string())));
        }
    }

    async fn compare_ending(&mut self, result: std::result::Result<Value, Failure>) -> Result<()> {
        let recording = self.recording;
        match (&recording.summary.error, result) {
            (None, Ok(output)) => {
                between("", &recording.output(), &output).into_iter().for_each(|it| self.note(Kind::Output, "", it))
            }
            (Some(old), Ok(_)) => self.note(Kind::Status, "", format!("failed with {} -> completed", old.code)),
            (Some(old), Err(new)) if old.code == new.error.code => {}
            (old, Err(Failure { error, step })) => {
                let old = old.as_ref().map_or("completed".to_owned(), |old| format!("failed with {}", old.code));
                self.note(Kind::Status, &step.node, format!("{old} -> failed with {}", cut(&error.to_string())));
            }
        }
        self.compare_replies(true);
        if recording.book.has_unused() {
            recording.learn_arguments(self.tenant).await?;
        }
        for page in recording.book.take_unused() {
            if let Some(ask) = page.ask.filter(|ask| ask.writes) {
                self.note(Kind::of(&ask), &page.call.step.node, format!("no longer: {}", cut(&ask.target)));
            }
        }
        for before in recording.results() {
            if let Some(asked) = outside(&before.outcome).filter(|_| !self.awaited.contains(&before.step)) {
                self.note(Kind::Call, &before.step.node, format!("no longer: {}", cut(&asked.to_string())));
            }
        }
        Ok(())
    }
}
