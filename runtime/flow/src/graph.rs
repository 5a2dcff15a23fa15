//! A snapshot made ready to run: edges as positions, and expressions compiled.

use std::collections::HashMap;
use std::sync::Arc;

use runnel_expr::{Expression, Input};
use runnel_types::{Code, Fault};

use crate::snapshot::{CallDefinition, LoopDefinition, NodeDefinition, WorkDefinition};
use crate::{Grants, Join, OnError, Passes, Retry, Snapshot};

/// The port that a node takes when it has failed for good.
pub const ERROR_PORT: &str = "error";

/// A runnable flow. It is built once and shared by all its runs.
#[derive(Debug)]
pub struct Flow {
    snapshot: Snapshot,
    bodies: Vec<Body>,
    places: HashMap<Arc<str>, Place>,
}

/// Where a node stands in its flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    /// Its body. The flow's own nodes are body 0.
    pub body: usize,
    /// Its position in that body.
    pub position: usize,
}

/// The nodes of a flow or of one loop.
#[derive(Debug, Default)]
pub struct Body {
    /// In the order of the file.
    pub nodes: Vec<Node>,
    /// The position of each enclosing loop in its own body, outermost first.
    pub loops: Vec<usize>,
}

/// A node and its edges.
#[derive(Debug)]
pub struct Node {
    /// Unique in the flow.
    pub id: Arc<str>,
    /// For each edge that leads here, the position of the node it comes from; `None` for `start`.
    pub sources: Vec<Option<usize>>,
    /// The edges that leave it.
    pub edges: Vec<Edge>,
    /// When it runs.
    pub join: Join,
    /// It is skipped unless this is true.
    pub when: Option<Expression>,
    /// How long each attempt may take.
    pub timeout_ms: Option<i64>,
    /// What it does.
    pub work: Work,
}

/// An edge, seen from the node that it leaves.
#[derive(Debug)]
pub struct Edge {
    /// The position of the node that it leads to.
    pub target: usize,
    /// Without a port, it is taken whenever the node succeeds or is skipped.
    pub port: Option<String>,
}

/// What a node does.
#[derive(Debug)]
pub enum Work {
    /// It calls a guest.
    Call(Call),
    /// It runs a body several times.
    Loop(Loop),
}

/// A node that a guest runs.
#[derive(Debug)]
pub struct Call {
    /// What to call.
    pub spec: Arc<NodeSpec>,
    /// Its `with`.
    pub input: Input,
    /// The ports that it may take; `None` if an expression decides them.
    pub ports: Option<Vec<String>>,
    /// How it is tried again.
    pub retry: Option<Retry>,
}

/// What the host needs in order to call a node.
#[derive(Debug, PartialEq)]
pub struct NodeSpec {
    /// What the flow wrote in `use`.
    pub node_type: String,
    /// The digest of its component; `None` if it is built in.
    pub component: Option<String>,
    /// What it may reach; `None` for a built-in node that may do what its `with` says.
    pub grants: Option<Arc<Grants>>,
}

/// A node that runs a body several times.
#[derive(Debug)]
pub struct Loop {
    /// What decides the passes.
    pub passes: Passes<Expression>,
    /// No more passes start once this is true after one.
    pub break_if: Option<Expression>,
    /// What a failed pass does to it.
    pub on_error: OnError,
    /// How many passes may be under way at once.
    pub concurrency: u32,
    /// Its body.
    pub body: usize,
}

impl Flow {
    /// Compiles a snapshot's expressions. This fails only for a snapshot that is damaged or from a newer release.
    pub fn new(snapshot: Snapshot) -> Result<Self, Fault> {
        let mut builder = Builder::default();
        builder.body(&snapshot.nodes, Vec::new())?;
        Ok(Self { snapshot, bodies: builder.bodies, places: builder.places })
    }

    /// What it was built from.
    pub fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    /// The names of the secrets that its expressions use, sorted.
    pub fn secrets(&self) -> &[String] {
        self.snapshot.secrets()
    }

    /// What the node with this id calls; `None` for a loop.
    pub fn node(&self, id: &str) -> Option<&Arc<NodeSpec>> {
        let place = self.place(id)?;
        match &self.bodies[place.body].nodes[place.position].work {
            Work::Call(call) => Some(&call.spec),
            Work::Loop(_) => None,
        }
    }

    /// Where the node with this id stands.
    pub fn place(&self, id: &str) -> Option<Place> {
        self.places.get(id).copied()
    }

    /// The flow's own nodes first, then the body of each loop.
    pub fn bodies(&self) -> &[Body] {
        &self.bodies
    }
}

#[derive(Default)]
struct Builder {
    bodies: Vec<Body>,
    places: HashMap<Arc<str>, Place>,
}

impl Builder {
    fn body(&mut self, definitions: &[NodeDefinition], loops: Vec<usize>) -> Result<usize, Fault> {
        let body = self.bodies.len();
        self.bodies.push(Body::default());
        let mut nodes = Vec::with_capacity(definitions.len());
        for (position, definition) in definitions.iter().enumerate() {
            let work = match &definition.work {
                WorkDefinition::Call(definition) => Work::Call(call(definition)?),
                WorkDefinition::Loop(definition) => {
                    Work::Loop(self.looping(definition, [&loops, &[position][..]].concat())?)
                }
            };
            let id = Arc::<str>::from(definition.id.as_str());
            self.places.insert(id.clone(), Place { body, position });
            let when = definition.when.as_ref().map(Expression::from_value).transpose()?;
            let (join, timeout_ms) = (definition.join, definition.timeout_ms);
            nodes.push(Node { id, sources: Vec::new(), edges: Vec::new(), join, when, timeout_ms, work });
        }
        for (target, definition) in definitions.iter().enumerate() {
            for source in &definition.after {
                let position = source.node.as_deref().map(|id| self.sibling(id, body)).transpose()?;
                nodes[target].sources.push(position);
                if let Some(position) = position {
                    nodes[position].edges.push(Edge { target, port: source.port.clone() });
                }
            }
        }
        self.bodies[body] = Body { nodes, loops };
        Ok(body)
    }

    fn sibling(&self, id: &str, body: usize) -> Result<usize, Fault> {
        let place = self.places.get(id).filter(|place| place.body == body);
        let missing =
            || Fault::new(Code::INVALID_SNAPSHOT, format!("the snapshot has no node `{id}`; deploy the flow again"));
        place.map(|place| place.position).ok_or_else(missing)
    }

    fn looping(&mut self, definition: &LoopDefinition, loops: Vec<usize>) -> Result<Loop, Fault> {
        Ok(Loop {
            passes: match &definition.passes {
                Passes::ForEach(source) => Passes::ForEach(Expression::from_value(source)?),
                Passes::Repeat(source) => Passes::Repeat(Expression::from_value(source)?),
                Passes::While(source) => Passes::While(Expression::from_value(source)?),
            },
            break_if: definition.break_if.as_ref().map(Expression::from_value).transpose()?,
            on_error: definition.on_error,
            concurrency: definition.concurrency,
            body: self.body(&definition.nodes, loops)?,
        })
    }
}

fn call(definition: &CallDefinition) -> Result<Call, Fault> {
    Ok(Call {
        spec: Arc::new(NodeSpec {
            node_type: definition.node_type.clone(),
            component: definition.component.clone(),
            grants: definition.allow.clone().map(Arc::new),
        }),
        input: Input::compile(&definition.with, &definition.readings)?,
        ports: definition.ports.clone(),
        retry: definition.retry.clone(),
    })
}
