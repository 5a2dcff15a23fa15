//! `runnel runs` shows and controls runs.

use runnel_server::proto::{
    ExecutionCancelRequest, ExecutionExportRequest, ExecutionGetRequest, ExecutionListRequest, ExecutionResumeRequest,
    ExecutionSyncRequest,
};
use serde_json::Value;

use super::run_report;
use crate::context::Context;
use crate::error::Result;
use crate::{output, units};

/// See and steer runs
#[derive(clap::Subcommand)]
#[command(after_help = r#"Examples:
  runnel runs list --flow orders --status failed
  runnel runs get ID
  runnel runs retry ID --from-failed --latest
  runnel runs retry --flow orders --since 2h --from-failed --dry-run
  runnel runs resume ID --input '{"answer": "yes"}'
  runnel runs export ID > orders.test.yaml
  runnel runs watch --flow orders"#)]
pub enum Command {
    /// List runs, newest first
    List(Filter),
    /// Show a run with each node's result; --json includes inputs and the trigger
    Get {
        id: String,
        /// How many node results to skip
        #[arg(long, value_name = "N", default_value_t = 0)]
        node_offset: u32,
        /// How many node results to show
        #[arg(long, value_name = "N", default_value_t = 1000)]
        node_limit: u32,
    },
    /// Stop a run with its nodes, children, timers and resume links
    Cancel {
        id: String,
        /// End the run at once, without undoing its nodes
        #[arg(long)]
        skip_undo: bool,
    },
    /// Start a new run with the event of a failed or canceled one, or of every failed run of a flow
    Retry(super::retry::Retry),
    /// Answer a run's `wait`
    Resume {
        id: String,
        /// What the node reads as `input.body`, or @FILE
        #[arg(long, value_name = "JSON", value_parser = units::json, default_value = "null")]
        input: Value,
        /// The node to answer, or one pass of it such as ask[2] [default: the oldest wait]
        #[arg(long)]
        node: Option<String>,
    },
    /// Print a run as a flow test, without secrets
    Export { id: String },
    /// Print changes of status as they happen
    Watch {
        /// Follow only this run, until it ends
        id: Option<String>,
        /// Only this flow's runs
        #[arg(long)]
        flow: Option<String>,
    },
}

#[derive(clap::Args)]
pub struct Filter {
    /// Only this flow's runs
    #[arg(long)]
    flow: Option<String>,
    /// Only runs with this status
    #[arg(long, value_parser = ["queued", "running", "waiting", "completed", "failed", "canceled"])]
    status: Option<String>,
    /// Only runs started through this tag
    #[arg(long)]
    tag: Option<String>,
    /// Only runs of this trigger
    #[arg(long, value_name = "ID")]
    trigger: Option<String>,
    /// Only runs of this version, such as v2
    #[arg(long, value_parser = units::version)]
    flow_version: Option<u32>,
    /// Only the sub-flows of this run
    #[arg(long, value_name = "ID")]
    parent: Option<String>,
    /// How many to list
    #[arg(long, value_name = "N", default_value_t = 50)]
    limit: u32,
    /// Go on from an earlier page
    #[arg(long)]
    cursor: Option<String>,
}

impl Command {
    pub fn run(self, context: &Context) -> Result {
        let client = context.client()?;
        match self {
            Self::List(Filter {
                flow,
                status,
                tag,
                trigger: trigger_id,
                flow_version: version,
                parent,
                limit,
                cursor,
            }) => {
                let page = client.call(ExecutionListRequest {
                    flow,
                    status,
                    tag,
                    trigger_id,
                    version,
                    parent_id: parent,
                    limit,
                    cursor,
                })?;
                context.show(&page, || output::paged(run_report::listing(&page.executions), page.next_cursor.as_ref()))
            }
            Self::Get { id, node_offset, node_limit } => {
                // The report for people shows only the start of each output.
                let request = ExecutionGetRequest { id, node_offset, node_limit, abbreviate: !context.json };
                let mut run = client.call(request.clone())?;
                // The server ends a page early if its values are large, so the rest is read from further pages.
                let wanted = node_limit.min(run.node_count.saturating_sub(node_offset));
                while let Some(node_limit @ 1..) = wanted.checked_sub(run.nodes.len() as u32) {
                    let node_offset = node_offset + run.nodes.len() as u32;
                    let page = client.call(ExecutionGetRequest { node_offset, node_limit, ..request.clone() })?;
                    if page.nodes.is_empty() {
                        break;
                    }
                    run.nodes.extend(page.nodes);
                }
                context.show(&run, || run_report::details(&run))
            }
            Self::Cancel { id, skip_undo } => {
                let run = client.call(ExecutionCancelRequest { id, skip_undo })?;
                context.show(&run, || match run.completed_at {
                    Some(_) => format!("Canceled {}.", run.id),
                    None => format!("Canceled {}. It ends when it has undone its nodes.", run.id),
                })
            }
            Self::Retry(retry) => retry.run(&client, context),
            Self::Resume { id, input, node } => {
                let run = client.call(ExecutionResumeRequest { id, input_json: input.to_string(), node })?;
                context.show(&run, || format!("Answered {}.", run.id))
            }
            Self::Export { id } => {
                let export = client.call(ExecutionExportRequest { id })?;
                let file = runnel_types::json::from_stored(export.test_json.as_bytes()).unwrap_or_default();
                let notes: String =
                    export.notes.iter().map(|note| format!("# {}\n", note.replace('\n', " "))).collect();
                context.show(&export, || notes + &output::yaml(&file))
            }
            Self::Watch { id, flow } => {
                let mut changes = client.stream(ExecutionSyncRequest { id, flow })?;
                output::status("Watching. Press Ctrl-C to stop.");
                changes.try_for_each(|run| run.and_then(|run| context.show(&run, || run_report::line(&run))))
            }
        }
    }
}
