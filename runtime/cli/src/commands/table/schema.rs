//! The commands that list, describe and drop tables.

use serde_json::Value;

use super::show::{items, plain};
use crate::client::Method;
use crate::context::Context;
use crate::error::Result;
use crate::output::{self, cell};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the tables
    List,
    /// Show a table's columns
    Describe { table: String },
    /// Delete a table and all its rows, for good
    Drop { table: String },
}

impl Command {
    pub fn run(self, context: &Context) -> Result {
        let client = context.client()?;
        match self {
            Self::List => {
                let answer = client.rest(Method::GET, &["tables"], &[], None)?;
                let rows = items(&answer["tables"]).iter().map(|table| {
                    let columns: Vec<_> =
                        items(&table["columns"]).iter().map(|column| plain(&column["name"])).collect();
                    [plain(&table["name"]), cell(&columns.join(", "))]
                });
                let none = "There are no tables. Declare one under `tables` and deploy.";
                context.print(&answer, || output::table(&["TABLE", "COLUMNS"], rows, none))
            }
            Self::Describe { table } => {
                let table = client.rest(Method::GET, &["tables", &table], &[], None)?;
                context.print(&table, || describe(&table))
            }
            Self::Drop { table } => {
                context.confirm(&format!("delete the table {table} and all its rows"))?;
                let answer = client.rest(Method::DELETE, &["tables", &table], &[], None)?;
                context.print(&answer, || format!("Dropped {table}."))
            }
        }
    }
}

fn describe(table: &Value) -> String {
    let columns = items(&table["columns"]).iter().map(|column| {
        [plain(&column["name"]), plain(&column["type"]), options(column, &["id", "name", "type"]).join(", ")]
    });
    let mut lines = vec![output::table(&["COLUMN", "TYPE", "OPTIONS"], columns, "")];
    lines.extend(options(table, &["id", "name", "columns", "created_at", "updated_at"]));
    lines.join("\n")
}

/// Lists the options that a declaration enables or sets, except for the keys in `shown`.
fn options(declaration: &Value, shown: &[&str]) -> Vec<String> {
    let fields = declaration.as_object().into_iter().flatten().filter(|(key, _)| !shown.contains(&key.as_str()));
    let option = |(key, value): (&String, &Value)| match value {
        Value::Bool(on) if key != "default" => on.then(|| key.clone()),
        value => Some(format!("{key}: {}", plain(value))),
    };
    fields.filter_map(option).collect()
}
