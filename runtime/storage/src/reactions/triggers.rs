//! Starts the runs of table triggers.

use std::collections::HashMap;
use std::sync::Arc;

use runnel_expr::Expression;
use runnel_flow::{ChangeFilter, TableTriggerSpec, TriggerKind};
use runnel_types::{Code, Fault};
use serde_json::json;
use ulid::Ulid;

use super::chain;
use super::rows::{self, Change};
use crate::executions::{self, Ending};
use crate::journal::Start;
use crate::triggers::{self, Trigger};
use crate::{Actor, Error, Result, Tx, tables, tags};

/// A table trigger that is switched on.
pub(super) struct Armed {
    id: Ulid,
    flow: String,
    name: String,
    tag: String,
    filter: ChangeFilter,
    when: Option<Expression>,
}

#[derive(Default)]
struct ByTable(Option<HashMap<String, Vec<Arc<Armed>>>>);

/// Has the triggers read again, after one has changed.
pub(crate) fn forget_triggers(tx: &mut Tx) {
    tx.cache::<ByTable>().0 = None;
}

pub(super) fn of_table(tx: &mut Tx, table: &str) -> Result<Vec<Arc<Armed>>> {
    if tx.cache::<ByTable>().0.is_none() {
        let mut by_table = HashMap::<_, Vec<_>>::new();
        for Trigger { id, flow, spec, enabled, .. } in triggers::list(tx, None)? {
            if let (TriggerKind::Table(TableTriggerSpec { table, changes: filter }), true) = (spec.kind, enabled) {
                let when = filter.when.as_deref().map(Expression::compile).transpose()?;
                let armed = Armed { id, flow, name: spec.name, tag: spec.tag, filter, when };
                by_table.entry(table).or_default().push(Arc::new(armed));
            }
        }
        tx.cache::<ByTable>().0 = Some(by_table);
    }
    Ok(tx.cache::<ByTable>().0.as_ref().and_then(|all| all.get(table)).cloned().unwrap_or_default())
}

/// Nobody could send a change again, so the tenant's limits delay its run but never refuse it.
pub(super) fn fire(tx: &mut Tx, change: &Change) -> Result<()> {
    let now = tx.now();
    for trigger in of_table(tx, &change.table.name)? {
        let verdict = change.passes(&trigger.filter, trigger.when.as_ref(), now);
        if verdict == Ok(false) {
            continue;
        }
        let binding = match tags::resolve(tx, &trigger.flow, &trigger.tag) {
            Err(Error::Refused(fault)) => {
                tracing::warn!(trigger = %trigger.id, %fault, "a row's change started no run");
                continue;
            }
            binding => binding?,
        };
        let depth = next_depth(tx, change, &trigger)?;
        let (id, event) = (tx.new_id(), rows::event(change.facts.clone(), depth, now));
        let start = Start { trigger_id: Some(trigger.id), ..binding.start(id, now, Arc::new(event)) };
        match verdict {
            Ok(_) => executions::create(tx, start, Vec::new())?,
            // A flow's mistake must not block the table's writers. As a failed run it is seen, and can be retried.
            Err(fault) => {
                let message = format!("`when` of trigger `{}`: {}", trigger.name, fault.message);
                executions::create_ended(tx, start, &Ending::Failed(Fault { message, ..fault }))?;
            }
        }
    }
    Ok(())
}

/// Past the limit the write itself is refused, so that every change that is kept has had its run.
fn next_depth(tx: &mut Tx, change: &Change, trigger: &Armed) -> Result<u64> {
    let Actor::Run { execution, .. } = change.actor else { return Ok(1) };
    let (depth, limit) = (chain::depth(tx, *execution)?, tx.limits().max_trigger_depth);
    if depth < limit {
        return Ok(depth + 1);
    }
    let Armed { flow, name, .. } = trigger;
    let message = format!(
        "this write to table `{}` would start flow `{flow}` after {depth} runs that each started the next, and the \
         limit is {limit}; give its trigger `{name}` a `when` that ends the circle, or raise --max-trigger-depth",
        change.table.name
    );
    let details = json!({ "table": change.table.name, "flow": flow, "trigger": name, "limit": limit });
    Err(Fault::new(Code::TRIGGER_DEPTH_EXCEEDED, message).with_details(details).into())
}

/// Refuses a table trigger that could never fire.
pub(crate) fn check_trigger(tx: &mut Tx, flow: &str, name: &str, spec: &TableTriggerSpec) -> Result<()> {
    let refusal =
        |problem| Fault::new(Code::INVALID_TRIGGER, format!("trigger `{name}` of flow `{flow}`: {problem}")).into();
    let table = tables::find(tx, &spec.table).map_err(|error| match error {
        Error::Refused(fault) => refusal(fault.message),
        other => other,
    })?;
    if table.name != spec.table {
        return Err(refusal(format!("name the table by its name, `{}`", table.name)));
    }
    spec.changes.check_states(table.features().states.as_ref()).map_err(refusal)
}
