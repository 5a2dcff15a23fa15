//! Handles one event.
//!
//! An event settles a node, which makes other nodes ready, which may settle in turn. This goes through a worklist
//! instead of recursion, so the stack grows only with the nesting of loops, which the depth limit of a file bounds.

mod calls;
mod cancel;
mod edges;
mod loops;
mod renewal;
mod undo;
mod worklist;

use std::mem;

pub use calls::paced_step;
pub(crate) use calls::{suspended_wait, task};
use runnel_expr::{Evaluator, Expression, Operand};
use runnel_flow::{Body, Flow, Node};
use runnel_types::{Code, Fault, Json, Step, Timestamp, format_duration};
use worklist::WorkItem;
pub(crate) use worklist::Worklist;

use crate::scope::NodeScope;
use crate::state::{Frame, FrameId, NodeRef, NodeState, ROOT, State, Status};
use crate::undo::CurrentUndo;
use crate::{Command, Event, Failure, Inputs, Progress, Settled, value_bytes};

/// The most work that one event may cause, counted as bytes built or read. Nested loops that skip all their nodes could
/// otherwise run for hours, and leave nothing in the journal from which recovery could go on.
const MAX_WORK: usize = 256 << 20;

/// The work charged for a node or a pass, apart from its expressions. [`MAX_WORK`] then allows 100,000 passes that skip
/// three nodes each.
const STEP_WORK: usize = 512;

/// Up to this much memory is freed on the spot. More is left to a work item of its own, before which the run can pause.
const FREE_AT_ONCE_BYTES: usize = 16 << 10;

/// The most allowance that is asked for work which allocates nothing. It is enough to move that work off an async
/// thread, and asking for more would make the host reserve memory for it.
const MAX_READ_ALLOWANCE: usize = 1 << 20;

/// Works through a run's worklist. [`Run`](crate::Run) creates a machine for each allowance, and the machine is
/// consumed once the worklist is empty or the allowance is spent.
pub(crate) struct Machine<'a> {
    flow: &'a Flow,
    inputs: &'a Inputs,
    state: &'a mut State,
    now: Timestamp,
    commands: &'a mut Vec<Command>,
    worklist: &'a mut Worklist,
    /// What is left of the allowance.
    allowance: usize,
    /// The allowance that the current item has used so far.
    item_cost: usize,
    progress: Progress,
}

/// Why an evaluation gave no value.
enum Stopped {
    Failed(Fault),
    /// The allowance is spent. The caller must pass the rest of its work to [`Machine::defer`], and do nothing more.
    Paused,
}

/// What an evaluation has used.
#[derive(Clone, Copy)]
struct Usage {
    /// The work that counts towards [`MAX_WORK`].
    spent: usize,
    /// The work that counts towards the allowance, which includes parsing.
    cost: usize,
    is_interrupted: bool,
}

impl Usage {
    fn of(evaluator: &Evaluator<'_>) -> Self {
        Self { spent: evaluator.spent(), cost: evaluator.cost(), is_interrupted: evaluator.is_interrupted() }
    }
}

impl From<Fault> for Stopped {
    fn from(error: Fault) -> Self {
        Self::Failed(error)
    }
}

impl<'a> Machine<'a> {
    pub fn new(
        flow: &'a Flow,
        inputs: &'a Inputs,
        state: &'a mut State,
        worklist: &'a mut Worklist,
        allowance: usize,
        commands: &'a mut Vec<Command>,
    ) -> Self {
        let (now, progress) = (worklist.now, Progress::Idle);
        Self { flow, inputs, state, now, commands, worklist, allowance, item_cost: 0, progress }
    }

    pub fn advance_run(mut self) -> Progress {
        while self.progress == Progress::Idle
            && let Some(item) = self.worklist.items.pop_front()
        {
            self.item_cost = 0;
            let cost = if let WorkItem::Free(_, bytes) = item { bytes.min(MAX_READ_ALLOWANCE) } else { STEP_WORK };
            match self.spend(cost) {
                Ok(()) => self.perform(item),
                Err(_) => self.defer(item),
            }
        }
        self.progress
    }

    fn perform(&mut self, item: WorkItem) {
        match item {
            WorkItem::Start => self.open_root(),
            WorkItem::Handle(event) => match *event {
                Event::Returned { step, outcome } => self.on_returned(&step, outcome),
                Event::Woken { step, cause } => self.on_woken(step, cause),
                Event::Undoable { step, run } => self.on_undoable(&step, run),
                Event::Canceled(error) => self.on_canceled(error),
                Event::TimedOut(error) => {
                    self.state.undo.is_canceled |= self.state.frames.contains_key(&ROOT);
                    self.interrupt(Failure { error, step: self.first_open_step() });
                }
                Event::Retried(repeated) => self.on_retried(&repeated),
                Event::Session(session) => {
                    self.state.bytes += value_bytes(&session);
                    let old = mem::replace(&mut self.state.session, vec![session]);
                    self.state.bytes -= old.iter().map(value_bytes).sum::<usize>();
                }
            },
            // An item's frame may have been removed since the item was queued.
            WorkItem::Enter(at) | WorkItem::Advance(at) if !self.state.frames.contains_key(&at.frame) => {}
            WorkItem::Enter(at) | WorkItem::Advance(at) if self.worklist.work > MAX_WORK => self.fail_on_work_limit(at),
            WorkItem::Enter(at) => self.enter(at),
            WorkItem::Call(at, _) if !self.state.frames.contains_key(&at.frame) => {}
            WorkItem::Call(at, _) if self.state.frames[&at.frame].nodes[at.position].status.is_settled() => {}
            WorkItem::Call(at, call) => self.start_call(at, call.0, call.1),
            WorkItem::BeginLoop(at) => self.begin_loop(at),
            WorkItem::Advance(at) => self.advance(at),
            WorkItem::Close(frame) => self.close_frame(frame, None),
            WorkItem::EndPass(at, ended) => self.end_pass(at, ended.0, ended.1),
            WorkItem::RecordPass(at, ended) => self.record_pass(at, *ended),
            WorkItem::Free(garbage, _) => drop(garbage),
        }
    }

    fn open_root(&mut self) {
        self.open_frame(Frame::new(0, &self.flow.bodies()[0], None, Vec::new(), Json::default()));
    }

    /// Takes `cost` from the allowance, or pauses the machine if too little is left.
    fn spend(&mut self, cost: usize) -> Result<(), Stopped> {
        self.item_cost = self.item_cost.saturating_add(cost);
        let Some(left) = self.allowance.checked_sub(cost) else {
            self.progress = Progress::Paused { needed: self.item_cost };
            return Err(Stopped::Paused);
        };
        self.allowance = left;
        Ok(())
    }

    /// Makes `item` the first thing that is done after the pause.
    fn defer(&mut self, item: WorkItem) {
        self.worklist.items.push_front(item);
    }

    /// Drops something that has left the state and holds `bytes` of memory.
    fn free(&mut self, garbage: impl Send + Sync + 'static, bytes: usize) {
        if bytes > FREE_AT_ONCE_BYTES {
            self.worklist.items.push_back(WorkItem::Free(Box::new(garbage), bytes));
        }
    }

    /// Drops the work that is left, and fails the whole run at the node that it was working on.
    pub fn fail_run(mut self, error: Fault) {
        if self.state.next_frame == ROOT {
            self.open_root();
        }
        let next = self.worklist.next_node().filter(|at| self.state.frames.contains_key(&at.frame));
        self.worklist.items.clear();
        let step = next.map_or_else(|| self.first_open_step(), |at| self.first_step(at));
        self.interrupt(Failure { error, step });
        // This starts the first `undo`, if there is one. Nothing else is left to do but to free memory.
        while self.progress == Progress::Idle
            && let Some(item) = self.worklist.items.pop_front()
        {
            self.perform(item);
        }
    }

    /// Returns the step of the first top-level node that has started and not settled, or else of the very first node.
    fn first_open_step(&self) -> Step {
        let has_started = |node: &NodeState| !node.status.is_settled() && !matches!(node.status, Status::Pending);
        let position = self.state.frames.get(&ROOT).and_then(|root| root.nodes.iter().position(has_started));
        let node = self.flow.bodies()[0].nodes[position.unwrap_or_default()].id.clone();
        Step { node, path: Vec::new(), attempt: 1, turn: 0 }
    }

    /// Fails the whole run, or the `undo` that is next. No error port or `on_error` may catch this error, because the
    /// run would then keep working.
    fn fail_on_work_limit(&mut self, at: NodeRef) {
        let step = self.first_step(at);
        let message = format!(
            "at `{}` the run had done too much without calling a node; filter lists before looping over them",
            step.node
        );
        let frame = if self.state.undo.cause.is_some() { at.frame } else { ROOT };
        self.abort(frame, Failure { error: Fault::new(Code::WORK_LIMIT, message), step });
    }

    /// Finds the node that a step belongs to, or returns `None` if its pass has ended.
    fn locate(&self, step: &Step) -> Option<NodeRef> {
        let location = self.flow.locate(&step.node)?;
        if let Some(CurrentUndo::Frame(id)) = self.state.undo.current {
            let frame = self.state.frames.get(&id)?;
            return (frame.body == location.body && frame.path == step.path)
                .then_some(NodeRef { frame: id, position: 0 });
        }
        let Body { loops, is_undo, .. } = &self.flow.bodies()[location.body];
        if *is_undo || loops.len() != step.path.len() || !self.state.frames.contains_key(&ROOT) {
            return None;
        }
        let mut frame = ROOT;
        for (&position, index) in loops.iter().zip(&step.path) {
            let Status::Looping(looping) = &self.state.frames.get(&frame)?.nodes[position].status else { return None };
            frame = *looping.open.get(index)?;
        }
        Some(NodeRef { frame, position: location.position })
    }

    fn frame(&mut self, id: FrameId) -> &mut Frame {
        self.state.frames.get_mut(&id).expect("a frame is checked to be open before its nodes are touched")
    }

    fn node_state(&mut self, at: NodeRef) -> &mut NodeState {
        &mut self.frame(at.frame).nodes[at.position]
    }

    /// Gives a node a new status, and returns the old one.
    fn set_status(&mut self, at: NodeRef, mut status: Status) -> Status {
        let old = self.node_state(at).bytes;
        self.resize_node(at, old, status.measure());
        status.for_each_value(&mut |value| self.state.values.add(value));
        let mut replaced = mem::replace(&mut self.node_state(at).status, status);
        replaced.for_each_value(&mut |value| self.state.values.remove(value));
        replaced
    }

    /// Records that a node's status has given up `removed` bytes of memory and taken `added`.
    fn resize_node(&mut self, at: NodeRef, removed: usize, added: usize) {
        if removed != added {
            let node = self.node_state(at);
            node.bytes = node.bytes + added - removed;
            self.state.bytes = self.state.bytes + added - removed;
        }
    }

    fn node(&self, at: NodeRef) -> &'a Node {
        &self.flow.bodies()[self.state.frames[&at.frame].body].nodes[at.position]
    }

    fn first_step(&self, at: NodeRef) -> Step {
        first_step(self.node(at), &self.state.frames[&at.frame])
    }

    fn record_settled(&mut self, step: Step, settled: Settled) {
        self.commands.push(Command::RecordSettled { step, settled });
    }

    /// Returns the scope of the node at `at`. A loop gives `pass` to evaluate a condition inside that pass.
    fn scope<'s>(&'s self, at: NodeRef, pass: Option<&'s Frame>) -> NodeScope<'s> {
        let frame = pass.unwrap_or_else(|| &self.state.frames[&at.frame]);
        NodeScope { flow: self.flow, inputs: self.inputs, state: self.state, frame, node: &self.node(at).id }
    }

    /// Evaluates an expression of the node at `at`, and passes the value to `read`, which need not copy it. `read` also
    /// gets the allowance that is left, and returns how much of it the reading takes.
    fn evaluate<T>(
        &mut self,
        at: NodeRef,
        pass: Option<&Frame>,
        expression: &Expression,
        read: impl FnOnce(Operand<'_>, usize) -> (T, usize),
    ) -> Result<T, Stopped> {
        let scope = self.scope(at, pass);
        let mut evaluator = Evaluator::new(&scope, self.now).with_allowance(self.allowance);
        let value = evaluator.operand(expression);
        let usage = Usage::of(&evaluator);
        let result = value.map(|value| read(value, self.allowance.saturating_sub(usage.cost)));
        self.charge_evaluation(usage, result.as_ref().map_or(0, |(_, cost)| *cost))?;
        Ok(result?.0)
    }

    /// Charges for an evaluation and for reading its result. An evaluation that the allowance interrupted has spent
    /// more than was left, so this pauses the machine, and the work is counted only when it is repeated.
    fn charge_evaluation(&mut self, usage: Usage, read_cost: usize) -> Result<(), Stopped> {
        // An expression that asked for more than any evaluation may take has failed for good, under any allowance.
        let cost = if usage.is_interrupted { usage.cost } else { usage.cost.min(self.allowance) };
        self.spend(cost.saturating_add(read_cost))?;
        self.worklist.work += usage.spent;
        Ok(())
    }

    fn is_true(&mut self, at: NodeRef, pass: Option<&Frame>, condition: &Expression) -> Result<bool, Stopped> {
        self.evaluate(at, pass, condition, |value, _| (value.is_truthy(), 0))
    }

    fn timeout_error(&self, at: NodeRef) -> Fault {
        let node = self.node(at);
        let timeout = format_duration(node.timeout_ms.unwrap_or_default().unsigned_abs());
        Fault::new(Code::NODE_TIMEOUT, format!("node `{}` took longer than its `timeout` of {timeout}", node.id))
    }
}

/// Returns the step of a node's first call in a frame.
pub(crate) fn first_step(node: &Node, frame: &Frame) -> Step {
    Step { node: node.id.clone(), path: frame.path.clone(), attempt: 1, turn: 0 }
}
