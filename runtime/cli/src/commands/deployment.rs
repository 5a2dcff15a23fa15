//! `runnel deployment` shows and archives the versions of flows.

use runnel_server::proto::{
    DeploymentArchiveRequest, DeploymentGetRequest, DeploymentListRequest, DeploymentUnarchiveRequest,
};

use crate::context::Context;
use crate::error::Result;
use crate::output::{self, fields, table, version};
use crate::units;

/// See and archive the versions of flows
#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  runnel deployment list orders
  runnel deployment get orders production --json
  runnel deployment archive orders v1
  runnel deployment unarchive orders v1")]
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
    /// Let an archived version start runs again
    Unarchive {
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
                let flow = &archived.flow;
                context.show(&archived, || format!("Archived {flow} v{version}."))?;
                if !archived.warnings.is_empty() {
                    archived.warnings.iter().for_each(|warning| output::status(&format!("warning: {warning}")));
                    let remedy =
                        format!("Move the tags, or undo this with `runnel deployment unarchive {flow} v{version}`.");
                    output::status(
                        &context.tenant.as_ref().map_or(remedy.clone(), |it| runnel_host::name_tenant(&remedy, it)),
                    );
                }
                Ok(())
            }
            Self::Unarchive { flow, version } => {
                let active = client.call(DeploymentUnarchiveRequest { flow, version })?;
                active.warnings.iter().for_each(|warning| output::status(&format!("warning: {warning}")));
                context.show(&active, || format!("{} v{version} is active.", active.flow))
            }
        }
    }
}
