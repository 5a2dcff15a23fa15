//! The handling of one event.
//!
//! An event settles a node, which makes others due, which may settle in turn. That goes through an agenda, so the
//! stack grows only with the nesting of loops, which the depth limit of a file bounds.

mod calls;
mod cancel;
mod edges;
mod loops;

use std::borrow::Cow;
use std::collections::VecDeque;

pub(crate) use calls::{parked_wait, task};
use runnel_expr::{Evaluator, Expression, is_truthy};
use runnel_flow::{Flow, Node};
use runnel_types::{Code, Fault, Step, Timestamp, format_duration};
use serde_json::Value;

use crate::scope::NodeScope;
use crate::state::{At, Frame, FrameId, ROOT, Slot, State, Status};
use crate::{Command, Event, Failure, Inputs, Settled};

/// The most that one event may set off, counted as bytes built or read. The host's thread is not given back until
/// it is done, and loops within loops that skip all their nodes could otherwise go on for hours.
const MAX_WORK: usize = 256 << 20;

/// What a node or a pass costs besides its expressions. It leaves room for 100,000 passes that skip three nodes each.
const STEP_WORK: usize = 512;

enum Action {
    /// A node's edges are settled.
    Enter(At),
    /// A loop may have a pass to start, or be over.
    Advance(At),
    /// All nodes of a frame are settled.
    Close(FrameId),
}

pub(crate) struct Machine<'a> {
    flow: &'a Flow,
    inputs: &'a Inputs,
    state: &'a mut State,
    now: Timestamp,
    commands: &'a mut Vec<Command>,
    agenda: VecDeque<Action>,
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
        Self { flow, inputs, state, now, commands, agenda: VecDeque::new(), work: 0 }
    }

    pub fn start(mut self) {
        self.open(Frame::new(0, &self.flow.bodies()[0], None, Vec::new(), Value::Null));
        self.work_off();
    }

    pub fn handle(mut self, event: Event) {
        match event {
            Event::Returned { step, outcome } => self.returned(&step, outcome),
            Event::Woken { step, cause } => self.woken(step, cause),
            Event::Session(session) => self.state.session = vec![session],
        }
        self.work_off();
    }

    fn work_off(&mut self) {
        while let Some(action) = self.agenda.pop_front() {
            // Whatever was put on the agenda may have been canceled since.
            match action {
                Action::Enter(at) | Action::Advance(at) if !self.state.frames.contains_key(&at.frame) => {}
                Action::Enter(at) | Action::Advance(at) if self.work > MAX_WORK => self.give_up(at),
                Action::Enter(at) => self.enter(at),
                Action::Advance(at) => self.advance(at),
                Action::Close(frame) => self.close(frame, None),
            }
        }
    }

    /// Fails the whole run. No error port and no `on_error` may catch this, since they would carry on working.
    fn give_up(&mut self, at: At) {
        let step = self.first_step(at);
        let message = format!(
            "at `{}` the run had done too much without calling a node; filter lists before looping over them",
            step.node
        );
        self.abort(ROOT, Failure { error: Fault::new(Code::WORK_LIMIT, message), step });
    }

    /// The node that a step belongs to, if its pass is still under way.
    fn locate(&self, step: &Step) -> Option<At> {
        let place = self.flow.place(&step.node)?;
        let loops = &self.flow.bodies()[place.body].loops;
        if loops.len() != step.path.len() || !self.state.frames.contains_key(&ROOT) {
            return None;
        }
        let mut frame = ROOT;
        for (&position, index) in loops.iter().zip(&step.path) {
            let Status::Looping(looping) = &self.state.frames.get(&frame)?.slots[position].status else { return None };
            frame = *looping.open.get(index)?;
        }
        Some(At { frame, position: place.position })
    }

    fn frame(&mut self, id: FrameId) -> &mut Frame {
        self.state.frames.get_mut(&id).expect("a frame is checked to be open before its nodes are touched")
    }

    fn slot(&mut self, at: At) -> &mut Slot {
        &mut self.frame(at.frame).slots[at.position]
    }

    fn node(&self, at: At) -> &'a Node {
        &self.flow.bodies()[self.state.frames[&at.frame].body].nodes[at.position]
    }

    fn first_step(&self, at: At) -> Step {
        first_step(self.node(at), &self.state.frames[&at.frame])
    }

    fn note(&mut self, step: Step, settled: Settled) {
        self.commands.push(Command::Note { step, settled });
    }

    /// What the node at `at` sees. A loop may look from within one of its passes.
    fn scope<'s>(&'s self, at: At, pass: Option<&'s Frame>) -> NodeScope<'s> {
        let frame = pass.unwrap_or_else(|| &self.state.frames[&at.frame]);
        NodeScope { flow: self.flow, inputs: self.inputs, state: self.state, frame, node: &self.node(at).id }
    }

    /// Evaluates an expression of the node at `at`, and lets `read` take what it needs of the value.
    fn evaluate<T>(
        &mut self,
        at: At,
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

    fn holds(&mut self, at: At, pass: Option<&Frame>, condition: &Expression) -> Result<bool, Fault> {
        self.evaluate(at, pass, condition, |value| is_truthy(&value))
    }

    fn timeout(&self, at: At) -> Fault {
        let node = self.node(at);
        let timeout = format_duration(node.timeout_ms.unwrap_or_default().unsigned_abs());
        Fault::new(Code::NODE_TIMEOUT, format!("node `{}` took longer than its `timeout` of {timeout}", node.id))
    }
}

pub(crate) fn first_step(node: &Node, frame: &Frame) -> Step {
    Step { node: node.id.clone(), path: frame.path.clone(), attempt: 1, turn: 0 }
}
