//! `runnel flow` lists, fetches and deletes flows, and names the tenant's default failure handler.

mod pull;

use std::collections::BTreeMap;

use runnel_server::proto::{
    FailureHandlerGetRequest, FailureHandlerSetRequest, Flow, FlowDeleteRequest, FlowListRequest, TagListRequest,
};
use serde_json::Value;

use crate::client::Client;
use crate::context::Context;
use crate::error::Result;
use crate::output::{self, cell, count, fields, table};

/// List, fetch and delete flows
#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  runnel flow list
  runnel flow pull orders ./orders --tag production
  runnel flow delete orders
  runnel flow on-failure alert")]
pub enum Command {
    /// List the deployed flows
    List,
    /// Show what a flow is for and what input it takes
    Get { flow: String },
    /// Write the files of a version to a folder, as they were deployed
    Pull(pull::Pull),
    /// Delete a flow with its versions, tags and triggers; its tables and the history of its runs stay
    Delete {
        flow: String,
        /// Cancel its unfinished runs, and delete it even if other flows use it
        #[arg(long)]
        force: bool,
    },
    /// Show or set the flow that handles the failures of all flows without an `on_failure`
    OnFailure {
        flow: Option<String>,
        /// The tag of the handler that runs [default: latest]
        #[arg(long, requires = "flow")]
        tag: Option<String>,
        /// Remove the default handler
        #[arg(long, conflicts_with = "flow")]
        unset: bool,
    },
}

impl Command {
    pub fn run(self, context: &Context) -> Result {
        let client = context.client()?;
        match self {
            Self::List => {
                let list = client.call(FlowListRequest { flow: None })?;
                let rows = list.flows.iter().map(|flow| {
                    [
                        flow.name.clone(),
                        tags(flow),
                        flow.triggers.join(", "),
                        flow.deployed_at.clone(),
                        cell(&flow.description),
                    ]
                });
                let header = ["FLOW", "TAGS", "TRIGGERS", "DEPLOYED", "DESCRIPTION"];
                context.show(&list, || table(&header, rows, "Nothing is deployed. Try `runnel deploy PATH`."))
            }
            Self::Get { flow } => {
                let flow = client.call(FlowListRequest { flow: Some(flow) })?.flows.pop().unwrap_or_default();
                context.show(&flow, || details(&flow))
            }
            Self::Pull(pull) => pull.run(context, &client),
            Self::Delete { flow, force } => {
                // A name that does not exist is reported before anything is asked.
                client.call(FlowListRequest { flow: Some(flow.clone()) })?;
                let runs = if force { ", and cancel its unfinished runs" } else { "" };
                context.confirm(&format!("delete the flow {flow} with its versions, tags and triggers{runs}"))?;
                let deleted = client.call(FlowDeleteRequest { flow: flow.clone(), force })?;
                context.show(&deleted, || match deleted.canceled_runs {
                    0 => format!("Deleted {flow}."),
                    runs => format!("Deleted {flow}, and canceled {}.", count(runs as usize, "run")),
                })
            }
            Self::OnFailure { flow, tag, unset } => {
                let handler = match flow.is_some() || unset {
                    true => client.call(FailureHandlerSetRequest { flow, tag })?,
                    false => client.call(FailureHandlerGetRequest {})?,
                };
                if let Some((flow, tag)) = handler.flow.as_ref().zip(handler.tag.as_ref())
                    && let Some(problem) = handler_problem(&client, flow, tag)?
                {
                    output::status(&format!("warning: the handler cannot run, because {problem}"));
                }
                context.show(&handler, || match handler.flow.as_ref().zip(handler.tag.as_ref()) {
                    Some((flow, tag)) => format!("The default failure handler is {flow}:{tag}."),
                    None => "There is no default failure handler.".to_owned(),
                })
            }
        }
    }
}

/// Says why a failure handler cannot run and what to do about it, if that is so.
fn handler_problem(client: &Client, flow: &str, name: &str) -> Result<Option<String>> {
    let tags = client.call(TagListRequest { flow: Some(flow.to_owned()) })?.tags;
    Ok(match tags.iter().find(|tag| tag.name == name).and_then(|tag| Some((tag.version?, tag.archived))) {
        None => Some(format!("`{flow}` has no tag `{name}`; create the tag, or choose another handler")),
        Some((version, true)) => {
            Some(format!("{flow} v{version} is archived; unarchive it, or choose another version"))
        }
        Some((_, false)) => None,
    })
}

fn tags(flow: &Flow) -> String {
    let describe = |(tag, version): (&String, &u32)| {
        let note = if *version == flow.version && flow.status == "archived" { " (archived)" } else { "" };
        format!("{tag}=v{version}{note}")
    };
    BTreeMap::from_iter(&flow.tags).into_iter().map(describe).collect::<Vec<_>>().join(", ")
}

fn details(flow: &Flow) -> String {
    let input = flow.input_json.parse::<Value>().map(|schema| format!("{schema:#}")).unwrap_or_default();
    fields([
        ("flow", flow.name.clone()),
        ("description", flow.description.clone()),
        ("tags", tags(flow)),
        ("triggers", flow.triggers.join(", ")),
        ("deployed", flow.deployed_at.clone()),
        ("input", input),
    ])
}
