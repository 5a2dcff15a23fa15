//! Builds the rows of a run's pipes from its journal entries.

use std::sync::Arc;

use runnel_flow::Flow;
use runnel_types::Outcome;
use serde_json::json;
use ulid::Ulid;

use super::PipedRow;
use crate::Ids;
use crate::journal::{Entry, NodeStatus};

/// Rows that pipes have produced and that have not been written yet.
pub(crate) type PipedRows = Vec<PipedRow>;

/// Applies a flow's pipes to one run. The run's journal passes each new entry to [`Self::observe`].
pub(crate) struct Tap {
    flow: Arc<Flow>,
    execution: Ulid,
    ids: Ids,
}

impl Tap {
    pub(crate) fn new(flow: Arc<Flow>, execution: Ulid) -> Self {
        Self { flow, execution, ids: Ids::default() }
    }

    /// If the entry records the end of a node, adds a row for each pipe that matches.
    pub(crate) fn observe(&mut self, entry: &Entry, rows: &mut PipedRows) {
        let (step, at, result) = match entry {
            Entry::Returned(returned) => match &returned.outcome {
                Outcome::Done { output, .. } => (&returned.step, returned.at, Ok(output)),
                Outcome::Failed { error, .. } => (&returned.step, returned.at, Err(error)),
                Outcome::Suspended(_) => return,
            },
            Entry::StepStatus { step, status: NodeStatus::Completed, output, at, .. } => (step, *at, Ok(output)),
            Entry::StepStatus { step, status: NodeStatus::Failed, error: Some(error), at, .. } => {
                (step, *at, Err(error))
            }
            _ => return,
        };
        let snapshot = self.flow.snapshot();
        for pipe in snapshot.pipes().iter().filter(|pipe| pipe.matches(&step.node, result.is_ok())) {
            rows.push(PipedRow {
                id: self.ids.next(at),
                flow: snapshot.name().to_owned(),
                pipe: pipe.id.clone(),
                node: pipe.node.clone(),
                execution_id: self.execution,
                table: pipe.table.clone(),
                row: result.map_or_else(|error| pipe.row(&json!(error).into()), |output| pipe.row(output)),
                created_at: at,
            });
        }
    }
}
