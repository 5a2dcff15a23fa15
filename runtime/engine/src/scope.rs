//! What the expressions of one node can see.

use std::iter;

use runnel_expr::Scope;
use runnel_flow::Flow;
use serde_json::Value;

use crate::Inputs;
use crate::state::{Frame, State, Status};

pub(crate) struct NodeScope<'a> {
    pub flow: &'a Flow,
    pub inputs: &'a Inputs,
    pub state: &'a State,
    /// The innermost frame in view. A pass that has just ended is no longer among the state's.
    pub frame: &'a Frame,
    pub node: &'a str,
}

impl NodeScope<'_> {
    fn frames(&self) -> impl Iterator<Item = &Frame> {
        iter::successors(Some(self.frame), |frame| self.state.frames.get(&frame.parent?.frame))
    }

    /// A node's output. Within a loop, the loop's own id stands for the pass.
    fn output(&self, id: &str) -> Option<&Value> {
        let place = self.flow.place(id)?;
        let mut inner: Option<&Frame> = None;
        for frame in self.frames() {
            if frame.body == place.body {
                return match &frame.slots.get(place.position)?.status {
                    Status::Done(output) => Some(output),
                    _ => inner
                        .filter(|pass| pass.parent.is_some_and(|at| at.position == place.position))
                        .map(|pass| &pass.pass),
                };
            }
            inner = Some(frame);
        }
        None
    }
}

impl Scope for NodeScope<'_> {
    fn get(&self, name: &str) -> Option<&Value> {
        match name {
            "trigger" => Some(&self.inputs.trigger),
            "vars" => Some(&self.inputs.vars),
            "env" => Some(&self.inputs.env),
            "run" => Some(&self.inputs.run),
            "session" => Some(self.state.session.last().unwrap_or(&self.inputs.session)),
            "index" => self.frame.pass.get("index"),
            "item" => self.frames().find_map(|frame| frame.pass.get("item")).or_else(|| self.get("index")),
            id => self.output(id),
        }
    }

    /// The same for every attempt, so that an id made for a request survives its retries.
    fn entropy(&self) -> Vec<u8> {
        format!("{}/{}/{}/{:?}", self.inputs.seed, self.inputs.run["id"], self.node, self.frame.path).into_bytes()
    }

    fn secret(&self, name: &str) -> Option<String> {
        Some(self.inputs.links.secret(name))
    }

    fn resume_url(&self, node: &str) -> Option<String> {
        let depth = self.flow.bodies()[self.flow.place(node)?.body].loops.len();
        Some(self.inputs.links.resume_url(node, self.frame.path.get(..depth)?))
    }
}
