//! Finds out what has become of the sub-flows that a run was waiting for, so that its retry repeats none of their work.

use std::collections::{BTreeMap, HashMap, HashSet};

use runnel_flow::NodeChange;
use runnel_storage::executions::retries::{self, Retry};
use runnel_storage::executions::{self, DetailsRequest, Status, UndoStatus};
use runnel_storage::journal::{Entry, Start};
use runnel_storage::waits::place;
use runnel_storage::{Result, Tx};
use runnel_types::{Awaited, Cause, Code, Fault, Json, Step};
use ulid::Ulid;

use super::Planner;
use super::past::{Past, Suspended, attempt_of};

/// How a sub-flow, or its last retry, has ended.
enum Ended {
    Completed(Json),
    Unsuccessfully(Ulid),
}

impl Planner<'_> {
    /// Returns the sub-flows that the retry must retry in turn, each with the step that waits for it. The result of one
    /// that has completed is added to `past`. A node whose sub-flow has done nothing yet may start anew instead.
    /// Each sub-flow that is found is added to `earlier`, under the place of its node.
    pub(super) async fn find_subflows(
        &self,
        past: &mut Past,
        changes: &HashMap<String, NodeChange>,
        start: &Start,
        earlier: &mut BTreeMap<String, Ulid>,
    ) -> Result<Vec<(Step, Ulid)>> {
        let mut waiting = past.suspended();
        waiting.retain(|it| matches!(it.on, Awaited::Flow { .. }));
        if waiting.is_empty() {
            return Ok(Vec::new());
        }
        let (mut memory, old) = (self.scope.reservation(), self.old.clone());
        let call = |it: &Suspended| match &it.on {
            Awaited::Flow { flow, input, .. } => Some((it.step.clone(), flow.clone(), input.clone())),
            _ => None,
        };
        let calls: Vec<_> = waiting.iter().filter_map(call).collect();
        let read = move |tx: &mut Tx| {
            // A run that was itself a retry may have ended before it got to the sub-flows that it had to retry.
            let mut children: HashMap<_, _> = old.continuation.iter().flat_map(|it| it.subflows.clone()).collect();
            children.extend(executions::children_of_calls(tx, old.id, &calls)?);
            let (mut ends, mut found) = (HashMap::new(), Vec::new());
            for (step, child) in calls.iter().filter_map(|(step, ..)| children.get_key_value(step)) {
                found.push((place(&step.node, &step.path), *child));
                let last = retries::last(tx, *child)?;
                let ended = match last.status {
                    // Nothing is left of a sub-flow that was undone completely, so its node starts another.
                    Status::Failed | Status::Canceled if last.undo == Some(UndoStatus::Completed) => continue,
                    Status::Failed | Status::Canceled => Ended::Unsuccessfully(last.id),
                    Status::Completed => {
                        let request = DetailsRequest { offset: 0, limit: 0, max_bytes: usize::MAX, abbreviate: false };
                        let mut page_memory = memory.scope().reservation();
                        let output = executions::details_page(tx, last.id, request, &mut page_memory)?.output;
                        drop(page_memory);
                        memory.force_resize(memory.bytes() + output.heap_bytes());
                        Ended::Completed(output)
                    }
                    _ => {
                        let message = format!(
                            "the sub-flow of node `{}` is being retried as run {}; retry run {} once that has ended",
                            step.node, last.id, old.id
                        );
                        return Err(Fault::new(Code::CONFLICT, message).into());
                    }
                };
                ends.insert(step.clone(), ended);
            }
            Ok((ends, found, memory))
        };
        let (mut ends, found, _memory) = self.tenant.database().read(read).await?;
        earlier.extend(found);

        let (mut retried, mut restarted) = (Vec::new(), HashSet::new());
        for Suspended { step, has_worked, .. } in waiting {
            let has_changed = !has_worked && changes.contains_key(&*step.node);
            match ends.remove(&step) {
                Some(Ended::Completed(output)) if !has_changed => {
                    past.entries.push(Entry::Woken { step, cause: Cause::Flow(Ok(output)), at: start.queued_at });
                }
                Some(Ended::Unsuccessfully(child)) if !has_changed => retried.push((past.renumbered(&step), child)),
                Some(Ended::Unsuccessfully(child)) if has_done_nothing(&self.plan_subflow(child).await?) => {
                    restarted.insert(attempt_of(&step));
                }
                Some(_) => {
                    let problem = "is different, and the sub-flow that it started has already done work";
                    return Err(self.misfit(start, &step.node, problem));
                }
                None if has_worked => {}
                None => drop(restarted.insert(attempt_of(&step))),
            }
        }
        past.restart(&restarted);
        Ok(retried)
    }

    /// Plans the retry of a sub-flow, in order to learn now whether it would be refused. The parent's driver plans it
    /// again when it begins to wait for it.
    pub(super) async fn plan_subflow(&self, child: Ulid) -> Result<Retry> {
        super::plan(self.tenant, child, self.mode, true, self.scope).await
    }
}

fn has_done_nothing(retry: &Retry) -> bool {
    retry.start.continuation.as_ref().is_none_or(|continuation| continuation.sent.is_empty())
        && !retry.past.iter().any(|entry| matches!(entry, Entry::Returned(_) | Entry::Call(_)))
}
