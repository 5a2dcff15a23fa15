//! The commands that read rows.

use super::show::{self, items};
use crate::client::Method;
use crate::context::Context;
use crate::error::Result;
use crate::output::paged;

type Pairs<'a> = Vec<(&'a str, String)>;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the rows that match
    Query {
        table: String,
        #[command(flatten)]
        filters: Filters,
        /// Columns to sort by, with `-` before one to put the greatest first [default: oldest first]
        #[arg(long, value_name = "COLUMNS", allow_hyphen_values = true)]
        sort: Option<String>,
        /// How many rows to list, up to 1000 [default: 100]
        #[arg(long, value_name = "N")]
        limit: Option<u32>,
        /// How many rows to skip
        #[arg(long, value_name = "N")]
        offset: Option<u64>,
        /// Go on from an earlier page
        #[arg(long)]
        cursor: Option<String>,
    },
    /// Show one row
    Get { table: String, id: String },
    /// Count the rows that match
    Count {
        table: String,
        #[command(flatten)]
        filters: Filters,
    },
}

#[derive(clap::Args)]
pub struct Filters {
    /// A condition, such as status=paid or total.gt=5; may be repeated.
    /// Operators: eq, neq, gt, gte, lt, lte, like, in, not_in, null
    #[arg(long = "filter", value_name = "COLUMN[.OP]=VALUE", value_parser = filter)]
    conditions: Vec<(String, String)>,
}

fn filter(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("write it as status=paid or total.gt=5")?;
    Ok((format!("filter[{key}]"), value.to_owned()))
}

impl Filters {
    /// The query string: these filters, and those of `others` that are given.
    pub fn with<'a, const N: usize>(&'a self, others: [(&'a str, Option<String>); N]) -> Pairs<'a> {
        let conditions = self.conditions.iter().map(|(key, value)| (key.as_str(), value.clone()));
        conditions.chain(given(others)).collect()
    }
}

fn given<const N: usize>(pairs: [(&str, Option<String>); N]) -> Pairs<'_> {
    pairs.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
}

fn text(number: Option<impl ToString>) -> Option<String> {
    number.map(|number| number.to_string())
}

impl Command {
    pub fn run(self, context: &Context) -> Result {
        let client = context.client()?;
        match self {
            Self::Query { table, filters, sort, limit, offset, cursor } => {
                let query = filters.with([
                    ("sort", sort),
                    ("limit", text(limit)),
                    ("offset", text(offset)),
                    ("cursor", cursor),
                ]);
                let page = client.rest(Method::GET, &["tables", &table, "rows"], &query, None)?;
                context
                    .print(&page, || paged(show::rows(items(&page["rows"]), "No rows."), page["next_cursor"].as_str()))
            }
            Self::Get { table, id } => {
                let row = client.rest(Method::GET, &["tables", &table, "rows", &id], &[], None)?;
                context.print(&row, || show::row(&row))
            }
            Self::Count { table, filters } => {
                let answer = client.rest(Method::GET, &["tables", &table, "rows", "count"], &filters.with([]), None)?;
                context.print(&answer, || answer["count"].to_string())
            }
        }
    }
}
