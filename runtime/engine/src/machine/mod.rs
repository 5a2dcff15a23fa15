//! Handles one event.
//!
//! An event settles a node, which makes other nodes ready, which may settle in turn. This goes through a worklist
//! instead of recursion, so the stack grows only with the nesting of loops, which the depth limit of a file bounds.

mod calls;
mod cancel;
mod edges;
mod loops;

use std::borrow::Cow;
use std::collections::VecDeque;

pub(crate) use calls::{suspended_wait, task};
use runnel_expr::{Evaluator, Expression, is_truthy};
use runnel_flow::{Flow, Node};
use runnel_types::{Code, Fault, Step, Timestamp, format_duration};
use serde_json::Value;

use crate::scope::NodeScope;
use crate::state::{Frame, FrameId, NodeRef, NodeState, ROOT, State, Status};
use crate::{Command, Event, Failure, Inputs, Settled};

/// The most work that one event may cause, counted as bytes built or read. Handling an event blocks a thread of the
/// host, and nested loops that skip all their nodes could otherwise run for hours.
const MAX_WORK: usize = 256 << 20;

/// The work charged for a node or a pass, apart from its expressions. [`MAX_WORK`] then allows 100,000 passes that skip
/// three nodes each.
const STEP_WORK: usize = 512;

/// An item on the worklist.
enum WorkItem {
    /// Start a node that has become ready.
    Enter(NodeRef),
    /// Start the next pass of a loop, or end the loop.
    Advance(NodeRef),
    /// Close a frame whose nodes are all settled.
    Close(FrameId),
}

/// Applies one event to a run's state. [`Run`](crate::Run) creates a machine for each event, and the machine is
/// consumed once its worklist is empty.
pub(crate) struct Machine<'a> {
    flow: &'a Flow,
    inputs: &'a Inputs,
    state: &'a mut State,
    now: Timestamp,
    commands: &'a mut Vec<Command>,
    worklist: VecDeque<WorkItem>,
    /// The work done for this event so far, which [`MAX_WORK`] limits.
    work: usize,
}

impl<'a> Machine<'a> {
    pub fn new(
        flow: &'a Flow,
        inputs: &'a Inputs,
        state: &'a mut State,
        now: Timestamp,
        commands: &'a mut Vec<Command>,
    ) -> Self {
        Self { flow, inputs, state, now, commands, worklist: VecDeque::new(), work: 0 }
    }

    pub fn start(mut self) {
        self.open_frame(Frame::new(0, &self.flow.bodies()[0], None, Vec::new(), Value::Null));
        self.drain_worklist();
    }

    pub fn handle(mut self, event: Event) {
        match event {
            Event::Returned { step, outcome } => self.on_returned(&step, outcome),
            Event::Woken { step, cause } => self.on_woken(step, cause),
            Event::Session(session) => self.state.session = vec![session],
        }
        self.drain_worklist();
    }

    fn drain_worklist(&mut self) {
        while let Some(action) = self.worklist.pop_front() {
            // An item's frame may have been removed since the item was queued.
            match action {
                WorkItem::Enter(at) | WorkItem::Advance(at) if !self.state.frames.contains_key(&at.frame) => {}
                WorkItem::Enter(at) | WorkItem::Advance(at) if self.work > MAX_WORK => self.fail_on_work_limit(at),
                WorkItem::Enter(at) => self.enter(at),
                WorkItem::Advance(at) => self.advance(at),
                WorkItem::Close(frame) => self.close_frame(frame, None),
            }
        }
    }

    /// Fails the whole run. No error port or `on_error` may catch this error, because the run would then keep working.
    fn fail_on_work_limit(&mut self, at: NodeRef) {
        let step = self.first_step(at);
        let message = format!(
            "at `{}` the run had done too much without calling a node; filter lists before looping over them",
            step.node
        );
        self.abort(ROOT, Failure { error: Fault::new(Code::WORK_LIMIT, message), step });
    }

    /// Finds the node that a step belongs to, or returns `None` if its pass has ended.
    fn locate(&self, step: &Step) -> Option<NodeRef> {
        let location = self.flow.place(&step.node)?;
        let loops = &self.flow.bodies()[location.body].loops;
        if loops.len() != step.path.len() || !self.state.frames.contains_key(&ROOT) {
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

    fn node(&self, at: NodeRef) -> &'a Node {
        &self.flow.bodies()[self.state.frames[&at.frame].body].nodes[at.position]
    }

    fn first_step(&self, at: NodeRef) -> Step {
        first_step(self.node(at), &self.state.frames[&at.frame])
    }

    fn record_settled(&mut self, step: Step, settled: Settled) {
        self.commands.push(Command::Note { step, settled });
    }

    /// Returns the scope of the node at `at`. A loop gives `pass` to evaluate a condition inside that pass.
    fn scope<'s>(&'s self, at: NodeRef, pass: Option<&'s Frame>) -> NodeScope<'s> {
        let frame = pass.unwrap_or_else(|| &self.state.frames[&at.frame]);
        NodeScope { flow: self.flow, inputs: self.inputs, state: self.state, frame, node: &self.node(at).id }
    }

    /// Evaluates an expression of the node at `at`, and passes the value to `read`, which need not copy it.
    fn evaluate<T>(
        &mut self,
        at: NodeRef,
        pass: Option<&Frame>,
        expression: &Expression,
        read: impl FnOnce(Cow<'_, Value>) -> T,
    ) -> Result<T, Fault> {
        let scope = self.scope(at, pass);
        let mut evaluator = Evaluator::new(&scope, self.now);
        let result = evaluator.value(expression).map(read);
        self.work += evaluator.spent();
        result
    }

    fn is_true(&mut self, at: NodeRef, pass: Option<&Frame>, condition: &Expression) -> Result<bool, Fault> {
        self.evaluate(at, pass, condition, |value| is_truthy(&value))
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
