//! `runnel runs retry` retries one run, or all the failed runs of a flow.

use runnel_server::proto::{ExecutionRetryAllRequest, ExecutionRetryRequest};
use runnel_types::{Code, Fault};
use serde_json::json;

use super::run_report;
use crate::client::Client;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::output::{self, count};

/// How many refusals the report for people shows.
const SHOWN_REFUSALS: usize = 10;

#[derive(clap::Args)]
pub struct Retry {
    /// The run to retry
    #[arg(required_unless_present = "flow", conflicts_with_all = ["flow", "since", "tag", "dry_run"])]
    id: Option<String>,
    /// Retry all failed runs of this flow that have no retry yet
    #[arg(long)]
    flow: Option<String>,
    /// Only runs that failed within this time, such as 2h, or since a time such as 2030-01-31T09:00:00Z
    #[arg(long, value_name = "TIME")]
    since: Option<String>,
    /// Only runs started through this tag
    #[arg(long)]
    tag: Option<String>,
    /// Keep the version, the finished nodes' results and the idempotency keys, and go on from the node that failed
    #[arg(long)]
    from_failed: bool,
    /// With --from-failed, go on in the version that the run's tag points at now
    #[arg(long)]
    latest: bool,
    /// With --flow, show what would be retried and start nothing
    #[arg(long)]
    dry_run: bool,
}

impl Retry {
    pub fn run(self, client: &Client, context: &Context) -> Result {
        let Self { id, flow, since, tag, from_failed, latest, dry_run } = self;
        match id {
            Some(id) => retry_one(client, context, ExecutionRetryRequest { id, from_failed, latest, once: true }),
            None => {
                let flow = flow.unwrap_or_default();
                let request =
                    ExecutionRetryAllRequest { flow, tag, since, from_failed, latest, dry_run, limit: 0, cursor: None };
                retry_all(client, context, request)
            }
        }
    }
}

fn retry_one(client: &Client, context: &Context, request: ExecutionRetryRequest) -> Result {
    let latest = request.latest;
    let run = match client.call(request.clone()) {
        Err(Error::Refused(fault)) if let Some(action) = action_to_confirm(&fault) => {
            output::status(&format!("warning: {}", fault.message));
            // A script has nobody to ask, and goes on.
            if context.can_ask() {
                context.confirm(action)?;
            }
            client.call(ExecutionRetryRequest { once: false, ..request })?
        }
        result => result?,
    };
    let version = if latest { format!(" on {} v{}", run.flow, run.version) } else { String::new() };
    context.show(&run, || format!("Started {}{version}.", run.id))
}

/// What to ask about after a refusal that only `once` has caused. Any other refusal gives `None`.
fn action_to_confirm(fault: &Fault) -> Option<&'static str> {
    if fault.code == Code::ALREADY_RETRIED {
        return Some("retry it a second time");
    }
    fault.details["not_undone"].is_string().then_some("retry it although it was not undone")
}

fn retry_all(client: &Client, context: &Context, mut request: ExecutionRetryAllRequest) -> Result {
    let (flow, dry_run) = (request.flow.clone(), request.dry_run);
    let first = client.call(ExecutionRetryAllRequest { dry_run: true, limit: 1, ..request.clone() })?;
    let total = first.retried.len() + first.refused.len() + first.remaining as usize;
    if total > 0 && !dry_run {
        let from = if request.from_failed { "their failed nodes" } else { "the start, which repeats every node" };
        context.confirm(&format!("retry up to {} of {flow} from {from}", count(total, "failed run")))?;
    }
    let (mut retried, mut refused) = (Vec::new(), Vec::new());
    let (remaining, stopped) = loop {
        let page = client.call(request.clone())?;
        retried.extend(page.retried);
        refused.extend(page.refused);
        let stopped = page.stopped.as_option().cloned();
        if stopped.is_some() || page.next_cursor.is_none() {
            break (page.remaining, stopped);
        }
        let verb = if dry_run { "Checked" } else { "Retried" };
        output::status(&format!("{verb} {} of {total}; {} to go.", retried.len(), page.remaining));
        request.cursor = page.next_cursor;
    };

    let verb = if dry_run { "Would retry" } else { "Retried" };
    let mut lines = vec![format!("{verb} {} of {flow}.", count(retried.len(), "failed run"))];
    if first.subflows > 0 {
        let subflows = count(first.subflows as usize, "failed sub-flow");
        lines.push(format!("Left out {subflows}. Retry the flow that calls {flow}, with --from-failed."));
    }
    let shown = refused.iter().take(SHOWN_REFUSALS);
    lines.extend(shown.map(|run| format!("Refused {}: {}", run.id, run_report::fault(run.error.as_option()))));
    if refused.len() > SHOWN_REFUSALS {
        lines.push(format!("Refused {} more, which --json lists.", refused.len() - SHOWN_REFUSALS));
    }
    let report = json!({
        "dry_run": dry_run,
        "retried": retried.len(),
        "remaining": remaining,
        "subflows": first.subflows,
        "runs": retried.iter().map(output::plain_json).collect::<Result<Vec<_>>>()?,
        "refused": refused.iter().map(output::plain_json).collect::<Result<Vec<_>>>()?,
    });
    let (code, problem) = match (stopped, refused.first().and_then(|run| run.error.as_option())) {
        (Some(fault), _) => (fault.code, format!("{}; repeat the command for the {remaining} left", fault.message)),
        (None, Some(fault)) if !dry_run => {
            (fault.code.clone(), format!("{} could not be retried", count(refused.len(), "run")))
        }
        _ => return context.print(&report, || lines.join("\n")),
    };
    if !context.json {
        output::text(&lines.join("\n"))?;
    }
    Err(Fault::custom(code, problem).with_details(report).into())
}
