//! Plans the retry of a failed or canceled run.
//!
//! A retry from the failed node is a new run whose journal begins with the finished part of the earlier one, so its
//! driver recovers it like any run. [`past`] chooses those entries, [`subflows`] deals with the sub-flows that were
//! under way, and [`verify`] gives the entries to the engine in order to prove that they fit the retry's version.
//! [`requests`] decides which requests must be repeated exactly. Planning only reads, so a dry run can do all of it.

mod past;
mod requests;
mod subflows;
mod verify;

use std::sync::Arc;

use futures_util::future::BoxFuture;
use runnel_flow::{Comparison, NodeChange};
use runnel_storage::executions::retries::{self, Retry};
use runnel_storage::executions::{self, Status, Summary, UndoStatus};
use runnel_storage::journal::{Continuation, Entry, ReplyTarget, Start};
use runnel_storage::quota::exempt;
use runnel_storage::{Error, Result, Tx, deployments, tags};
use runnel_types::memory::MemoryScope;
use runnel_types::{Code, Fault};
use serde_json::{Value, json};
use ulid::Ulid;

use self::past::Past;
use crate::Tenant;

/// Where a retry starts, and in which version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RetryMode {
    /// At the beginning, in the version that the tag points at.
    FromStart,
    /// At the failed node, in the version of the earlier run.
    FromFailed,
    /// At the failed node, in the version that the tag points at.
    FromFailedInLatest,
}

impl RetryMode {
    /// The mode that the options `from_failed` and `latest` select.
    pub fn new(from_failed: bool, latest: bool) -> Self {
        match (from_failed, latest) {
            (false, _) => Self::FromStart,
            (true, false) => Self::FromFailed,
            (true, true) => Self::FromFailedInLatest,
        }
    }
}

/// Plans the retry of the run `id`, and charges what that takes to `scope`. With `once`, a run is refused if it has a
/// retry or was not undone completely. The future is boxed because sub-flows are planned in the same way.
pub(crate) fn plan<'a>(
    tenant: &'a Arc<Tenant>,
    id: Ulid,
    mode: RetryMode,
    once: bool,
    scope: &'a MemoryScope,
) -> BoxFuture<'a, Result<Retry>> {
    Box::pin(async move {
        let (new_id, mut memory) = (tenant.runs.new_id(tenant.now()), scope.reservation());
        let read = move |tx: &mut Tx| {
            let run = executions::summary(tx, id)?;
            check_status(&run, mode)?;
            if once {
                retries::require_none(tx, &run)?;
            }
            if once && mode == RetryMode::FromStart {
                require_nothing_left(tx, run.id)?;
            }
            let entries = executions::entries(tx, run.id, &mut memory)?;
            let Some(Entry::Start(old)) = entries.first().cloned() else {
                return Err(Error::Corrupt(format!("the journal of run {} has no beginning", run.id)));
            };
            if mode != RetryMode::FromStart && run.retried_by.is_some() {
                require_keys_not_undone(tx, &old)?;
            }
            Ok((new_start(tx, &old, new_id, mode)?, old, run, entries, memory))
        };
        let (mut start, old, run, entries, memory) = tenant.database().read(read).await?;
        if mode == RetryMode::FromStart {
            return Ok(Retry { of: run.id, start, past: Vec::new(), memory });
        }
        let past = Past::new(entries, run.error.as_ref());
        let past = Planner { tenant, scope, mode, old: &old }.take_over(past, &mut start).await?;
        Ok(Retry { of: run.id, start, past, memory })
    })
}

/// Links the retries that an earlier release stored, so that their runs do not seem to have none.
pub(crate) async fn link_stored(tenant: &Tenant) -> crate::Result<()> {
    loop {
        let found = tenant.read(retries::unlinked).await?;
        if found.is_empty() {
            return Ok(());
        }
        tenant.write(exempt(move |tx| retries::link(tx, &found))).await?;
    }
}

fn check_status(Summary { id, status, undo, .. }: &Summary, mode: RetryMode) -> Result<(), Fault> {
    let message = if !matches!(status, Status::Failed | Status::Canceled) {
        format!("run {id} is {}; only a failed or canceled run can be retried", status.as_str())
    } else if matches!(undo, Some(UndoStatus::Failed | UndoStatus::Abandoned)) && mode != RetryMode::FromStart {
        format!(
            "run {id} was not undone completely, so it cannot go on, and a retry from the start would repeat what is \
             left; `runnel runs get {id}` shows that, so take it back by hand before you retry without --from-failed"
        )
    } else if undo.is_some() && mode != RetryMode::FromStart {
        format!("run {id} has undone nodes that had finished, so it cannot go on; retry it without --from-failed")
    } else {
        return Ok(());
    };
    Err(Fault::new(Code::CONFLICT, message))
}

/// Fails if the run `id` or one of its sub-flows was not undone completely.
fn require_nothing_left(tx: &mut Tx, id: Ulid) -> Result<()> {
    let Some(left) = retries::partly_undone(tx, id)? else { return Ok(()) };
    let subject = if left == id { format!("run {id}") } else { format!("the sub-flow {left} of run {id}") };
    let message = format!(
        "{subject} was not undone completely, and a retry would repeat what is left; `runnel runs get {left}` shows \
         that, so take it back by hand before you retry this run by its id"
    );
    Err(Fault::new(Code::CONFLICT, message).with_details(json!({ "not_undone": left })).into())
}

/// Fails if another retry has undone requests whose idempotency keys a retry of `old` would send again.
fn require_keys_not_undone(tx: &mut Tx, old: &Start) -> Result<()> {
    let undone = match retries::undone(tx, old.origin())? {
        None => retries::with_undone_subflow(tx, old)?,
        found => found,
    };
    let Some(retry) = undone else { return Ok(()) };
    let message = format!(
        "run {} cannot go on, because its retry {retry} has undone nodes that they share; retry that run instead",
        old.id
    );
    Err(Fault::new(Code::CONFLICT, message).into())
}

/// Gives the start of the run `id`, which retries `old`.
fn new_start(tx: &mut Tx, old: &Start, id: Ulid, mode: RetryMode) -> Result<Start> {
    let (now, keeps_version) = (tx.now(), mode == RetryMode::FromFailed);
    let fresh = match tags::resolve(tx, &old.flow, &old.tag) {
        Ok(binding) if keeps_version && let Some(same) = binding.pinned(old.version) => {
            same.start(id, now, old.trigger.clone())
        }
        Ok(_) | Err(Error::Refused(_)) if keeps_version => Start { id, queued_at: now, ..old.clone() },
        other => other?.start(id, now, old.trigger.clone()),
    };
    deployments::require_active(tx, &fresh.flow, fresh.version)?;
    // The runs in the middle of a chain have no placeholders of their own, so the list need not grow with the chain.
    let is_middle = old.retries.last().is_some_and(|earlier| old.origin() != old.id && old.origin() != *earlier);
    let earlier = &old.retries[..old.retries.len() - usize::from(is_middle)];
    Ok(Start {
        secret_tags: old.secret_tags.clone(),
        follows_failure: old.follows_failure,
        trigger_id: old.trigger_id,
        session: old.session,
        ancestors: Vec::new(),
        parent_step: None,
        retries: old.ancestors.iter().chain(earlier).copied().chain([old.id]).collect(),
        inherited: old.inherited.clone(),
        continuation: None,
        key_seed: old.key_seed.filter(|_| mode != RetryMode::FromStart),
        undoes: Vec::new(),
        // A webhook's caller is long gone, but a chat is still there.
        reply_target: if let ReplyTarget::Chat(_) = old.reply_target { old.reply_target } else { ReplyTarget::Nobody },
        ..fresh
    })
}

/// Plans one retry from the failed node.
struct Planner<'a> {
    tenant: &'a Arc<Tenant>,
    scope: &'a MemoryScope,
    mode: RetryMode,
    /// The start of the run that is retried.
    old: &'a Start,
}

impl Planner<'_> {
    /// Gives the entries that the retry's journal begins with, and sets the retry's [`Continuation`].
    async fn take_over(&self, mut past: Past, start: &mut Start) -> Result<Vec<Entry>> {
        let (tenant, old, now) = (self.tenant, self.old, start.queued_at);
        let old_flow = tenant.catalogue.flow(&old.flow, old.version).await?;
        let flow = tenant.catalogue.flow(&start.flow, start.version).await?;
        let failed = past.failed.as_ref().map(|failed| failed.step.clone());
        let failed_node = failed.as_ref().map(|step| &*step.node);
        let changed_values =
            changed_names("vars", &old.vars, &start.vars).chain(changed_names("env", &old.env, &start.env));
        let comparison = Comparison { failed: failed_node, changed_values: changed_values.collect() };
        let changes = comparison.changes(old_flow.snapshot(), flow.snapshot());

        let earlier = old.continuation.as_deref().cloned();
        let mut continuation = Continuation {
            latest: self.mode == RetryMode::FromFailedInLatest,
            subflows: Vec::new(),
            ..earlier.unwrap_or_else(|| Continuation::new(old.id))
        };
        let mut subflows = self.find_subflows(&mut past, &changes, start, &mut continuation.earlier_subflows).await?;
        past.restart_waits(&changes, now);
        for step in past.entries.iter().filter_map(Entry::step) {
            let problem = match changes.get(&*step.node) {
                None => continue,
                // The failed node is the one to be corrected, even if it finished in earlier passes of a loop.
                Some(NodeChange::Call) if failed_node == Some(&*step.node) => continue,
                Some(NodeChange::Call) => "has already run, and its `use` or `with` is different".to_owned(),
                Some(NodeChange::Removed) => "has already run, and is missing or in another loop".to_owned(),
                Some(NodeChange::Passes(id)) => format!("has already run in the loop `{id}`, which makes other passes"),
            };
            return Err(self.misfit(start, &step.node, &problem));
        }

        start.continuation = Some(Arc::new(continuation.clone()));
        let verified = self.verify(past.take_entries(), start).await?;
        subflows.retain(|(step, _)| verified.open.contains_key(step));
        for (_, child) in &subflows {
            self.plan_subflow(*child).await?;
        }
        continuation.subflows = subflows;
        let tasks = verified.open.values().flatten();
        let repeated = requests::classify(&past, tasks, (&old_flow, &flow), &mut continuation, start.id);
        start.continuation = Some(Arc::new(continuation));

        let mut entries = verified.entries;
        if !verified.open.is_empty() {
            // A run that fails in the same way again and again would otherwise gain an entry each time.
            entries.pop_if(|last| matches!(last, Entry::Retried { repeated: before, .. } if *before == repeated));
            entries.push(Entry::Retried { repeated, at: now });
        }
        Ok(entries)
    }

    /// The refusal of a retry whose finished `node` does not fit the retry's version, variables or environment.
    fn misfit(&self, start: &Start, node: &str, problem: &str) -> Error {
        let Start { id, flow, version, .. } = self.old;
        let (setting, remedy) = match start.version {
            same if same == *version => ("with the present variables and env".to_owned(), "restore those values"),
            other => (format!("in v{other}"), "deploy a version that leaves the finished part as it was"),
        };
        let message = format!(
            "run {id} of `{flow}` v{version} cannot go on {setting}, because the finished part of the flow has \
             changed: node `{node}` {problem}; {remedy}, or retry without --from-failed, which repeats every node"
        );
        let details = json!({ "execution_id": id, "flow": flow, "node": node, "version": start.version });
        Fault::new(Code::FLOW_CHANGED, message).with_details(details).into()
    }
}

/// Gives the names whose values in `new` are not those in `old`, each together with `root`.
fn changed_names<'a>(
    root: &'static str,
    old: &'a Value,
    new: &'a Value,
) -> impl Iterator<Item = (&'static str, &'a str)> {
    let names = [old, new].into_iter().filter_map(Value::as_object).flat_map(|values| values.keys());
    names.filter(move |name| old.get(name) != new.get(name)).map(move |name| (root, name.as_str()))
}
