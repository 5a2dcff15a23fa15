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
        /// Relations whose rows to add
        #[arg(long, value_name = "RELATIONS")]
        include: Option<String>,
    },
    /// Show one row
    Get {
        table: String,
        id: String,
        /// Relations whose rows to add
        #[arg(long, value_name = "RELATIONS")]
        include: Option<String>,
    },
    /// Work out sums, extremes and averages of the rows that match
    Aggregate {
        table: String,
        #[command(flatten)]
        filters: Filters,
        /// Columns whose values make a group
        #[arg(long, value_name = "COLUMNS")]
        group_by: Option<String>,
        /// Columns to add up
        #[arg(long, value_name = "COLUMNS")]
        sum: Option<String>,
        /// Columns to find the least value of
        #[arg(long, value_name = "COLUMNS")]
        min: Option<String>,
        /// Columns to find the greatest value of
        #[arg(long, value_name = "COLUMNS")]
        max: Option<String>,
        /// Columns to average
        #[arg(long, value_name = "COLUMNS")]
        avg: Option<String>,
        /// How many groups to skip
        #[arg(long, value_name = "N")]
        offset: Option<u64>,
    },
    /// List who changed what, oldest first
    Audit {
        table: String,
        /// Only the changes of this row
        id: Option<String>,
        /// Go on from an earlier page
        #[arg(long)]
        cursor: Option<String>,
    },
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
    /// Take soft-deleted rows too, or only them
    #[arg(long, value_parser = ["include", "only"])]
    deleted: Option<String>,
}

fn filter(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("write it as status=paid or total.gt=5")?;
    Ok((format!("filter[{key}]"), value.to_owned()))
}

impl Filters {
    /// Builds the query parameters from these filters and from those of `others` that have a value.
    pub fn with<'a, const N: usize>(&'a self, others: [(&'a str, Option<String>); N]) -> Pairs<'a> {
        let conditions = self.conditions.iter().map(|(key, value)| (key.as_str(), value.clone()));
        conditions.chain(given([("deleted", self.deleted.clone())])).chain(given(others)).collect()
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
            Self::Query { table, filters, sort, limit, offset, cursor, include } => {
                let query = filters.with([
                    ("sort", sort),
                    ("limit", text(limit)),
                    ("offset", text(offset)),
                    ("cursor", cursor),
                    ("include", include),
                ]);
                let page = client.rest(Method::GET, &["tables", &table, "rows"], &query, None)?;
                context
                    .print(&page, || paged(show::rows(items(&page["rows"]), "No rows."), page["next_cursor"].as_str()))
            }
            Self::Aggregate { table, filters, group_by, sum, min, max, avg, offset } => {
                let query = filters.with([
                    ("group_by", group_by),
                    ("sum", sum),
                    ("min", min),
                    ("max", max),
                    ("avg", avg),
                    ("offset", text(offset)),
                ]);
                let answer = client.rest(Method::GET, &["tables", &table, "rows", "aggregate"], &query, None)?;
                context.print(&answer, || show::groups(&answer))
            }
            Self::Audit { table, id, cursor } => {
                let page = client.rest(
                    Method::GET,
                    &["tables", &table, "audit"],
                    &given([("row", id), ("cursor", cursor)]),
                    None,
                )?;
                context.print(&page, || paged(show::audit(items(&page["entries"])), page["next_cursor"].as_str()))
            }
            Self::Get { table, id, include } => {
                let row =
                    client.rest(Method::GET, &["tables", &table, "rows", &id], &given([("include", include)]), None)?;
                context.print(&row, || show::row(&row))
            }
            Self::Count { table, filters } => {
                let answer = client.rest(Method::GET, &["tables", &table, "rows", "count"], &filters.with([]), None)?;
                context.print(&answer, || answer["count"].to_string())
            }
        }
    }
}
