//! `runnel deployment` shows and archives the versions of flows.

use runnel_server::proto::{DeploymentArchiveRequest, DeploymentGetRequest, DeploymentListRequest};

use crate::context::Context;
use crate::error::Result;
use crate::output::{fields, table, version};
use crate::units;

/// See and archive the versions of flows
#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  runnel deployment list orders
  runnel deployment get orders production --json
  runnel deployment archive orders v1")]
pub enum Command {
    /// List versions
    List {
        /// Only this flow's
        flow: Option<String>,
    },
    /// Show one version; --json includes the compiled flow
    Get {
        flow: String,
        /// A version such as v2, or a tag
        #[arg(default_value = "latest")]
        target: String,
    },
    /// Stop new runs of a version; runs under way finish
    Archive {
        flow: String,
        /// Such as v2
        #[arg(value_parser = units::version)]
        version: u32,
    },
}

impl Command {
    pub fn run(self, context: &Context) -> Result {
        let client = context.client()?;
        match self {
            Self::List { flow } => {
                let list = client.call(DeploymentListRequest { flow })?;
                let rows = list.deployments.iter().cloned().map(|it| {
                    [it.flow, version(it.version), it.status, it.tags.join(", "), it.created_at, it.created_by]
                });
                let header = ["FLOW", "VERSION", "STATUS", "TAGS", "DEPLOYED", "BY"];
                context.show(&list, || table(&header, rows, "Nothing is deployed. Try `runnel deploy PATH`."))
            }
            Self::Get { flow, target } => {
                let found = client.call(DeploymentGetRequest { flow, target })?;
                context.show(&found, || {
                    fields([
                        ("flow", found.flow.clone()),
                        ("version", version(found.version)),
                        ("status", found.status.clone()),
                        ("tags", found.tags.join(", ")),
                        ("deployed", format!("{} by {}", found.created_at, found.created_by)),
                        ("digest", found.digest.clone()),
                    ])
                })
            }
            Self::Archive { flow, version } => {
                let archived = client.call(DeploymentArchiveRequest { flow, version })?;
                context.show(&archived, || format!("Archived {} v{version}.", archived.flow))
            }
        }
    }
}
