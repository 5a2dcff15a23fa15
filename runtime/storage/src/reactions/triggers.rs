//! Starts the runs of table triggers.

use std::collections::HashMap;
use std::sync::Arc;

use runnel_expr::Expression;
use runnel_flow::{ChangeFilter, TableTriggerSpec, TriggerKind};
use runnel_types::{Code, Fault};
use serde_json::json;
use ulid::Ulid;

use super::depth;
use super::rows::{self, RowEvent};
use crate::executions::{self, Ending};
use crate::journal::Start;
use crate::triggers::{self, Trigger};
use crate::{Actor, Error, Result, Tx, refusals, tables, tags};

/// A table trigger that is switched on.
pub(super) struct EnabledTrigger {
    id: Ulid,
    flow: String,
    name: String,
    tag: String,
    filter: ChangeFilter,
    when: Option<Expression>,
}

/// The cache of enabled triggers by table name. It holds `None` until they are first needed.
#[derive(Default)]
struct ByTable(Option<HashMap<String, Vec<Arc<EnabledTrigger>>>>);

/// Empties the caches of triggers. It must be called whenever a trigger changes.
pub(crate) fn invalidate_triggers(tx: &mut Tx) {
    tx.invalidate::<ByTable>();
    crate::queues::invalidate_overlaps(tx);
}

pub(super) fn of_table(tx: &mut Tx, table: &str) -> Result<Vec<Arc<EnabledTrigger>>> {
    if tx.cache::<ByTable>().0.is_none() {
        let mut by_table = HashMap::<_, Vec<_>>::new();
        for Trigger { id, flow, spec, enabled, .. } in triggers::list(tx, None)? {
            if let (TriggerKind::Table(TableTriggerSpec { table, changes: filter }), true) = (spec.kind, enabled) {
                let when = filter.when.as_deref().map(Expression::compile).transpose()?;
                let trigger = EnabledTrigger { id, flow, name: spec.name, tag: spec.tag, filter, when };
                by_table.entry(table).or_default().push(Arc::new(trigger));
            }
        }
        tx.cache::<ByTable>().0 = Some(by_table);
    }
    Ok(tx.cache::<ByTable>().0.as_ref().and_then(|all| all.get(table)).cloned().unwrap_or_default())
}

/// Starts a run for each trigger that matches the change. Nobody could send the change again, so the tenant's limits
/// delay such a run, or refuse it only together with its write.
pub(super) fn fire(tx: &mut Tx, change: &RowEvent) -> Result<()> {
    let now = tx.now();
    for trigger in of_table(tx, &change.table.name)? {
        let matched = change.matches(tx, &trigger.filter, trigger.when.as_ref())?;
        if matched == Ok(false) {
            continue;
        }
        let binding = match tags::resolve(tx, &trigger.flow, &trigger.tag) {
            Err(Error::Refused(fault)) => {
                refusals::record_dropped(tx, trigger.id, &fault)?;
                continue;
            }
            binding => binding?,
        };
        let cause = match change.actor {
            Actor::Run { run_id, .. } => depth::start_of(tx, *run_id)?,
            _ => None,
        };
        let depth = next_depth(tx, change, cause.as_deref(), &trigger)?;
        let follows_failure = cause.is_some_and(|run| run.follows_failure);
        let (id, event) = (tx.new_id(), rows::event(change.data.clone(), depth, now));
        let start = Start { trigger_id: Some(trigger.id), follows_failure, ..binding.start(id, now, event.into()) };
        match matched {
            Ok(_) => executions::create(tx, start, Vec::new())?,
            // An error in a flow's `when` must not block writes to the table. It is stored as a failed run, which
            // people can see and retry.
            Err(fault) => {
                let message = format!("`when` of trigger `{}`: {}", trigger.name, fault.message);
                executions::create_ended(tx, start, &Ending::Failed(Fault { message, ..fault }))?;
            }
        }
    }
    Ok(())
}

/// Returns the depth of the run that a change starts. Past the limit the write itself is refused, so that every stored
/// change has had its run.
fn next_depth(tx: &mut Tx, change: &RowEvent, cause: Option<&Start>, trigger: &EnabledTrigger) -> Result<u64> {
    let Some(cause) = cause else { return Ok(1) };
    let (depth, limit) = (depth::of_start(tx, cause)?, tx.limits().max_trigger_depth);
    if depth < limit {
        return Ok(depth + 1);
    }
    let EnabledTrigger { flow, name, .. } = trigger;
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
