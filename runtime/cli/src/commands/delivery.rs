//! `runnel delivery` shows and repeats the deliveries of row webhooks.

use super::call::{self, Listing};
use crate::client::Method;
use crate::context::Context;
use crate::error::Result;

/// See what a table's webhooks have sent, and send it again
#[derive(clap::Subcommand)]
#[command(after_help = "A delivery's tags are its webhook's name and its row's id.

Examples:
  runnel delivery list invoices --status failed
  runnel delivery get invoices ID
  runnel delivery redeliver invoices ID")]
pub enum Command {
    /// List a table's deliveries, newest first
    List {
        table: String,
        #[command(flatten)]
        listing: Listing,
    },
    /// Show a delivery and the log of its attempts
    Get { table: String, id: String },
    /// Send a delivery that has ended again, with the same body and `webhook-id`
    Redeliver { table: String, id: String },
}

impl Command {
    pub fn run(self, context: &Context) -> Result {
        let client = context.client()?;
        match self {
            Self::List { table, listing } => {
                let page = client.rest(Method::GET, &["tables", &table, "deliveries"], &listing.query(), None)?;
                context.print(&page, || call::list(&page, "deliveries"))
            }
            Self::Get { table, id } => {
                let delivery = client.rest(Method::GET, &["tables", &table, "deliveries", &id], &[], None)?;
                context.print(&delivery, || call::report(&delivery))
            }
            Self::Redeliver { table, id } => {
                let answer =
                    client.rest(Method::POST, &["tables", &table, "deliveries", &id, "redeliver"], &[], None)?;
                context.print(&answer, || {
                    format!("Sending it again as delivery {}.", answer["id"].as_str().unwrap_or("-"))
                })
            }
        }
    }
}
