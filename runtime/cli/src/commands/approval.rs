//! `runnel approval` lists and decides the approvals that runs are waiting for.

use serde_json::json;

use crate::client::Method;
use crate::context::Context;
use crate::error::Result;
use crate::output::{cell, paged, table};

/// Decide the approvals that runs are waiting for
#[derive(clap::Subcommand)]
#[command(after_help = r#"Examples:
  runnel approval list
  runnel approval approve ID
  runnel approval reject ID --comment "over budget""#)]
pub enum Command {
    /// List pending approvals
    List {
        /// How many to list
        #[arg(long, value_name = "N", default_value_t = 50)]
        limit: u32,
        /// Go on from an earlier page
        #[arg(long)]
        cursor: Option<String>,
    },
    /// Approve, in the name of your key
    Approve(Decision),
    /// Reject, in the name of your key
    Reject(Decision),
}

#[derive(clap::Args)]
pub struct Decision {
    id: String,
    /// A remark that the flow can read
    #[arg(long)]
    comment: Option<String>,
}

impl Command {
    pub fn run(self, context: &Context) -> Result {
        let client = context.client()?;
        let decide = |verb, done, Decision { id, comment }| {
            let body = json!({ "comment": comment });
            let answer = client.rest(Method::POST, &["approvals", &id, verb], &[], Some(&body))?;
            context.print(&answer, || format!("{done} {id}."))
        };
        match self {
            Self::List { limit, cursor } => {
                let mut query = vec![("limit", limit.to_string())];
                query.extend(cursor.map(|cursor| ("cursor", cursor)));
                let page = client.rest(Method::GET, &["approvals"], &query, None)?;
                let rows = page["approvals"].as_array().into_iter().flatten().map(|approval| {
                    ["id", "execution_id", "node", "role", "message"]
                        .map(|key| cell(approval[key].as_str().unwrap_or("-")))
                });
                let header = ["ID", "RUN", "NODE", "ROLE", "MESSAGE"];
                context
                    .print(&page, || paged(table(&header, rows, "Nothing is pending."), page["next_cursor"].as_str()))
            }
            Self::Approve(decision) => decide("approve", "Approved", decision),
            Self::Reject(decision) => decide("reject", "Rejected", decision),
        }
    }
}
