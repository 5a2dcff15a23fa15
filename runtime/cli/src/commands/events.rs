//! `runnel events` lists and watches domain events, and sets which kinds are recorded.

use serde_json::{Value, json};

use crate::client::Method;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::output::{cell, paged, table};

/// Read the record of what happened to calls, rows, pipes, runs and tags
#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  runnel events record row run
  runnel events list --kind row
  runnel events watch --kind call --json")]
pub enum Command {
    /// Show or set which kinds are recorded while nobody watches
    Record {
        /// Any of call, row, pipe, run and tag; the others are switched off
        kinds: Vec<String>,
        /// Switch all kinds off
        #[arg(long, conflicts_with = "kinds")]
        none: bool,
    },
    /// List recorded events, oldest first
    List {
        #[command(flatten)]
        selection: Selection,
        /// How many to list
        #[arg(long, value_name = "N", default_value_t = 100)]
        limit: u32,
    },
    /// Print events as they happen
    Watch(Selection),
}

#[derive(clap::Args)]
pub struct Selection {
    /// Only this kind; may be repeated
    #[arg(long)]
    kind: Vec<String>,
    /// Only events about this
    #[arg(long)]
    subject: Option<String>,
    /// Begin after the event that had this cursor
    #[arg(long)]
    cursor: Option<String>,
}

impl Command {
    pub fn run(self, context: &Context) -> Result {
        let client = context.client()?;
        match self {
            Self::Record { kinds, none } => {
                let change = (none || !kinds.is_empty()).then(|| json!({ "kinds": kinds }));
                let method = if change.is_some() { Method::PUT } else { Method::GET };
                let answer = client.rest(method, &["events", "kinds"], &[], change.as_ref())?;
                let kinds: Vec<_> =
                    answer["kinds"].as_array().into_iter().flatten().filter_map(Value::as_str).collect();
                context.print(&answer, || match kinds.is_empty() {
                    true => "Events are recorded only while somebody watches them.".to_owned(),
                    false => format!("Recording: {}.", kinds.join(", ")),
                })
            }
            Self::List { selection, limit } => {
                let mut query = selection.query("0");
                query.extend([("follow", "false".to_owned()), ("limit", limit.to_string())]);
                let page = client.rest(Method::GET, &["events"], &query, None)?;
                let rows = page["events"].as_array().into_iter().flatten().map(columns);
                let empty = "No events. `runnel events record` shows which kinds are recorded.";
                let next = page["next_cursor"].as_str().filter(|_| page["more"] == true);
                context.print(&page, || paged(table(&["CURSOR", "TIME", "TYPE", "SUBJECT", "DATA"], rows, empty), next))
            }
            Self::Watch(selection) => {
                client.follow_events(&selection.query("now"), |event| {
                    context.print(&event, || columns(&event).join("  "))
                })?;
                Err(Error::usage("the server ended the stream; go on with --cursor and the last cursor printed"))
            }
        }
    }
}

impl Selection {
    fn query(self, default_cursor: &str) -> Vec<(&'static str, String)> {
        let cursor = self.cursor.unwrap_or_else(|| default_cursor.to_owned());
        let mut query = vec![("kinds", self.kind.join(",")), ("cursor", cursor)];
        query.extend(self.subject.map(|subject| ("subject", subject)));
        query
    }
}

fn columns(event: &Value) -> [String; 5] {
    let [cursor, at, name, subject] =
        ["cursor", "at", "type", "subject"].map(|key| cell(event[key].as_str().unwrap_or("-")));
    [cursor, at, name, subject, cell(&event["data"].to_string())]
}
