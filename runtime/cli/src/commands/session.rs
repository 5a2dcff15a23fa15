//! `runnel session` shows and ends sessions.

use runnel_server::proto::{Session, SessionDeleteRequest, SessionGetRequest, SessionListRequest};

use super::run_report;
use crate::context::Context;
use crate::error::Result;
use crate::output::{cell, fields, paged, table};

/// See and end conversations
#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  runnel session list --flow support
  runnel session get ID
  runnel session delete ID --yes")]
pub enum Command {
    /// List active sessions
    List {
        /// Only this flow's
        #[arg(long)]
        flow: Option<String>,
        /// Only this trigger's
        #[arg(long, value_name = "ID")]
        trigger: Option<String>,
        /// How many to list
        #[arg(long, value_name = "N", default_value_t = 50)]
        limit: u32,
        /// Go on from an earlier page
        #[arg(long)]
        cursor: Option<String>,
    },
    /// Show a session's variables, latest runs and messages
    Get { id: String },
    /// End a session and cancel its unfinished runs
    Delete { id: String },
}

impl Command {
    pub fn run(self, context: &Context) -> Result {
        let client = context.client()?;
        match self {
            Self::List { flow, trigger, limit, cursor } => {
                let page = client.call(SessionListRequest { flow, trigger_id: trigger, limit, cursor })?;
                let rows = page.sessions.iter().cloned();
                let rows = rows.map(|it| [it.id, it.flow, cell(&it.key), it.last_activity_at, it.expires_at]);
                let header = ["ID", "FLOW", "KEY", "LAST ACTIVE", "EXPIRES"];
                context.show(&page, || paged(table(&header, rows, "No active sessions."), page.next_cursor.as_ref()))
            }
            Self::Get { id } => {
                let session = client.call(SessionGetRequest { id })?;
                context.show(&session, || details(session.clone()))
            }
            Self::Delete { id } => {
                context.confirm(&format!("delete the session {id} and cancel its runs"))?;
                let done = format!("Deleted the session {id}.");
                context.show(&client.call(SessionDeleteRequest { id })?, || done)
            }
        }
    }
}

fn details(session: Session) -> String {
    let head = fields([
        ("id", session.id),
        ("flow", session.flow),
        ("key", session.key),
        ("status", session.status),
        ("variables", session.variables_json),
        ("started", session.created_at),
        ("last active", session.last_activity_at),
        ("expires", session.expires_at),
    ]);
    format!("{head}\n\n{}{}", run_report::listing(&session.executions), run_report::messages(&session.messages))
}
