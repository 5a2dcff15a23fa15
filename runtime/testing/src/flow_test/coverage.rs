//! Finds the nodes and ports of a flow that no case has reached.

use std::collections::HashSet;

use runnel_flow::{ERROR_PORT, Flow, Node, Work};
use runnel_storage::executions::NodeResult;
use runnel_storage::journal::NodeStatus;

pub(super) struct Coverage {
    /// Each node, with the ports that it declares or that an edge leaves from, such as `error`.
    nodes: Vec<(String, Vec<String>)>,
    /// What has been reached so far, written as `node` or `node.port`.
    reached: HashSet<String>,
}

impl Coverage {
    pub fn of(flow: &Flow) -> Self {
        let ports = |node: &Node| {
            let mut ports =
                if let Work::Call(call) = &node.work { call.ports.clone().unwrap_or_default() } else { Vec::new() };
            for port in node.edges.iter().filter_map(|edge| edge.port.clone()) {
                if !ports.contains(&port) {
                    ports.push(port);
                }
            }
            (node.id.to_string(), ports)
        };
        Self { nodes: flow.bodies().iter().flat_map(|body| &body.nodes).map(ports).collect(), reached: HashSet::new() }
    }

    /// Marks the nodes and ports that one run has reached.
    pub fn add(&mut self, results: &[NodeResult]) {
        let attempts: HashSet<_> = results.iter().map(|result| (&result.node, &result.path, result.attempt)).collect();
        for NodeResult { node, path, attempt, status, port, input, .. } in results {
            if input.is_some() || matches!(status, NodeStatus::Completed | NodeStatus::Failed) {
                self.reached.insert(node.to_string());
            }
            let is_final_failure = *status == NodeStatus::Failed && !attempts.contains(&(node, path, attempt + 1));
            let port = port.as_deref().or(is_final_failure.then_some(ERROR_PORT));
            self.reached.extend(port.map(|port| format!("{node}.{port}")));
        }
    }

    /// Lists what was not reached. The ports of a node are listed only if the node itself was reached.
    pub fn unreached(self) -> Vec<String> {
        let names = |(node, ports): (String, Vec<String>)| match self.reached.contains(&node) {
            true => ports.iter().map(|port| format!("{node}.{port}")).collect(),
            false => vec![node],
        };
        self.nodes.into_iter().flat_map(names).filter(|name| !self.reached.contains(name)).collect()
    }
}
