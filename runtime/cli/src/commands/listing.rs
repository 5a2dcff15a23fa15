//! The code that `runnel store` and `runnel links` have in common: paging, formatting and the audit trail.

use serde_json::Value;

use crate::client::Method;
use crate::context::Context;
use crate::error::Result;
use crate::output::{cell, paged, table};

/// The parameters of a query string.
pub type Query = Vec<(&'static str, String)>;

#[derive(clap::Args)]
pub struct Paging {
    /// How many to list, up to 200
    #[arg(long, value_name = "N", default_value_t = 50)]
    limit: u32,
    /// Go on from an earlier page
    #[arg(long)]
    cursor: Option<String>,
}

impl Paging {
    /// Builds the query parameters from the filters and the paging flags.
    pub fn query(self, filters: impl IntoIterator<Item = (&'static str, Option<String>)>) -> Query {
        given(filters.into_iter().chain([("limit", Some(self.limit.to_string())), ("cursor", self.cursor)]))
    }
}

/// Keeps the parameters that have a value.
pub fn given(parameters: impl IntoIterator<Item = (&'static str, Option<String>)>) -> Query {
    parameters.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
}

/// Fetches a page, and prints the list under `field` with a row for each item.
pub fn show<const N: usize>(
    context: &Context,
    (path, query, field): (&[&str], Query, &str),
    header: [&str; N],
    row: impl Fn(&Value) -> [String; N],
) -> Result {
    let page = context.client()?.rest(Method::GET, path, &query, None)?;
    let rows = page[field].as_array().into_iter().flatten().map(|item| row(item).map(|text| cell(&text)));
    context.print(&page, || paged(table(&header, rows, "There are none."), page["next_cursor"].as_str()))
}

/// Formats a string without quotes, null as "-", and any other value as JSON.
pub fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Null => "-".into(),
        other => other.to_string(),
    }
}

/// Formats a time in milliseconds since 1970 as RFC 3339.
pub fn time(value: &Value) -> String {
    let at = value.as_i64().and_then(|at| jiff::Timestamp::from_millisecond(at).ok());
    at.map_or_else(|| "-".into(), |at| format!("{at:.0}"))
}

/// Prints the audit trail of `subject`, which is `store` or `links`.
pub fn audit(context: &Context, subject: &str, query: Query) -> Result {
    show(context, (&["audit", subject], query, "items"), ["AT", "ACTION", "NAMESPACE", "BY", "WHAT"], |entry| {
        let by = entry["execution_id"].as_str().map_or_else(|| plain(&entry["api_key"]), |run| format!("run {run}"));
        let details = &entry["details"];
        let what = match entry["key"].as_str() {
            Some(key) => format!("{key} {details}"),
            None => format!("{} {} {}", entity(&details["from"]), plain(&details["relation"]), entity(&details["to"])),
        };
        [time(&entry["at"]), plain(&entry["action"]), plain(&entry["namespace"]), by, what]
    })
}

/// Formats the entity at one end of a link as `TYPE:ID`.
pub fn entity(value: &Value) -> String {
    if value.is_null() { "-".into() } else { format!("{}:{}", plain(&value["type"]), plain(&value["id"])) }
}
