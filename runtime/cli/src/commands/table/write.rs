//! The commands that change rows.

use std::io::Read;

use runnel_types::{decode_text, json};
use serde_json::Value;

use super::show::{self, items};
use crate::client::Method;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::output::count;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add a row, or all of a list of rows
    Insert {
        table: String,
        /// A JSON object or a list of them; `-` reads standard input
        row: String,
    },
    /// Update the row with the same value in a unique column, or else add one
    Upsert {
        table: String,
        /// A JSON object; `-` reads standard input
        row: String,
        /// The unique column to match on, if the row names several
        #[arg(long, value_name = "COLUMN")]
        by: Option<String>,
    },
    /// Change some columns of a row
    Update {
        table: String,
        id: String,
        /// A JSON object; `-` reads standard input
        changes: String,
    },
    /// Delete a row
    Delete {
        table: String,
        id: String,
        /// Remove it for good, even if the table keeps deleted rows
        #[arg(long)]
        purge: bool,
    },
    /// Bring back a soft-deleted row, with the rows that went with it
    Restore { table: String, id: String },
}

impl Command {
    pub fn run(self, context: &Context) -> Result {
        let client = context.client()?;
        let row = match self {
            Self::Insert { table, row } => match parse(&row)? {
                rows @ Value::Array(_) => {
                    let answer = client.rest(Method::POST, &["tables", &table, "rows", "batch"], &[], Some(&rows))?;
                    return context
                        .print(&answer, || format!("Added {}.", count(items(&answer["row_ids"]).len(), "row")));
                }
                row => client.rest(Method::POST, &["tables", &table, "rows"], &[], Some(&row))?,
            },
            Self::Upsert { table, row, by } => {
                let query = Vec::from_iter(by.map(|column| ("key", column)));
                client.rest(Method::POST, &["tables", &table, "rows", "upsert"], &query, Some(&parse(&row)?))?
            }
            Self::Update { table, id, changes } => {
                client.rest(Method::PATCH, &["tables", &table, "rows", &id], &[], Some(&parse(&changes)?))?
            }
            Self::Restore { table, id } => {
                client.rest(Method::POST, &["tables", &table, "rows", &id, "restore"], &[], None)?
            }
            Self::Delete { table, id, purge } => {
                context.confirm(&format!("delete the row {id} of {table}"))?;
                let answer = client.rest(
                    Method::DELETE,
                    &["tables", &table, "rows", &id],
                    &[("purge", purge.to_string())],
                    None,
                )?;
                return context.print(&answer, || format!("Deleted {id}."));
            }
        };
        context.print(&row, || show::row(&row))
    }
}

fn parse(argument: &str) -> Result<Value> {
    let mut text = argument.to_owned();
    if argument == "-" {
        let mut bytes = Vec::new();
        std::io::stdin().read_to_end(&mut bytes).map_err(Error::io("read", "standard input"))?;
        text = decode_text(&bytes).map_err(|error| Error::usage(format!("standard input: {error}")))?.to_string();
    }
    json::parse(text.as_bytes(), json::DEPTH_CEILING)
        .map_err(|fault| Error::usage(format!(r#"the row must be JSON, such as '{{"total": 5}}': {}"#, fault.message)))
}
