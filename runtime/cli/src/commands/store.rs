//! `runnel store`.

use std::time::Duration;

use serde_json::{Number, Value, json};

use super::listing::{self, Paging, plain, time};
use crate::client::Method;
use crate::context::Context;
use crate::error::Result;
use crate::units;

/// Read and write the values that flows keep between runs
#[derive(clap::Subcommand)]
#[command(after_help = r#"Examples:
  runnel store set settings rates '{"vat": 0.2}' --ttl 12h
  runnel store get settings rates
  runnel store increment counters visits --by 5
  runnel store list settings --prefix ra"#)]
pub enum Command {
    /// Print a value as JSON
    Get(Slot),
    /// Store a value
    Set {
        #[command(flatten)]
        slot: Slot,
        /// JSON, or @FILE for a file of it. Anything else is stored as text
        #[arg(value_parser = json_or_text, allow_negative_numbers = true)]
        value: Value,
        /// Let it expire after this long, such as 30s or 2h
        #[arg(long, value_name = "DURATION", value_parser = units::duration)]
        ttl: Option<Duration>,
        /// Write only if the key is at this revision; 0 means that it must be absent
        #[arg(long, value_name = "N")]
        if_revision: Option<u64>,
    },
    /// Add to a number, and print the sum
    Increment {
        #[command(flatten)]
        slot: Slot,
        /// What to add
        #[arg(long, value_name = "N", default_value = "1", allow_negative_numbers = true)]
        by: Number,
        /// What an absent key starts from
        #[arg(long, value_name = "N", default_value = "0", allow_negative_numbers = true)]
        initial: Number,
    },
    /// Delete a key
    Delete(Slot),
    /// List a namespace's keys, or without one the namespaces
    List {
        namespace: Option<String>,
        /// Only keys that start with this
        #[arg(long, requires = "namespace")]
        prefix: Option<String>,
        #[command(flatten)]
        paging: Paging,
    },
    /// Show who wrote what, newest first
    Audit {
        namespace: Option<String>,
        key: Option<String>,
        #[command(flatten)]
        paging: Paging,
    },
}

#[derive(clap::Args)]
pub struct Slot {
    namespace: String,
    key: String,
}

impl Slot {
    fn path(&self) -> [&str; 3] {
        ["store", &self.namespace, &self.key]
    }
}

/// What starts as a list or an object is a slip if it is not JSON, and must not be stored as text.
fn json_or_text(text: &str) -> Result<Value, String> {
    units::json(text).or_else(|problem| if text.starts_with(['{', '[', '@']) { Err(problem) } else { Ok(text.into()) })
}

impl Command {
    pub fn run(self, context: &Context) -> Result {
        let call =
            |method, path: &[&str], body: Option<Value>| context.client()?.rest(method, path, &[], body.as_ref());
        match self {
            Self::Get(slot) => {
                let entry = call(Method::GET, &slot.path(), None)?;
                context.print(&entry, || entry["value"].to_string())
            }
            Self::Set { slot, value, ttl, if_revision } => {
                let ttl_seconds = ttl.map(|ttl| ttl.as_secs() + u64::from(ttl.subsec_nanos() > 0));
                let body = json!({ "value": value, "ttl_seconds": ttl_seconds, "if_revision": if_revision });
                let written = call(Method::PUT, &slot.path(), Some(body))?;
                context.print(&written, || format!("Stored {} at revision {}.", slot.key, written["revision"]))
            }
            Self::Increment { slot, by, initial } => {
                let path = [&slot.path()[..], &["increment"]].concat();
                let counter = call(Method::POST, &path, Some(json!({ "by": by, "initial": initial })))?;
                context.print(&counter, || counter["value"].to_string())
            }
            Self::Delete(slot) => {
                context.confirm(&format!("delete the key {} in {}", slot.key, slot.namespace))?;
                context.print(&call(Method::DELETE, &slot.path(), None)?, || format!("Deleted {}.", slot.key))
            }
            Self::List { namespace: None, .. } => {
                listing::show(context, (&["store"], Vec::new(), "namespaces"), ["NAMESPACE", "KEYS"], |one| {
                    [plain(&one["namespace"]), plain(&one["key_count"])]
                })
            }
            Self::List { namespace: Some(namespace), prefix, paging } => {
                let (query, header) = (paging.query([("prefix", prefix)]), ["KEY", "REVISION", "EXPIRES", "VALUE"]);
                listing::show(context, (&["store", &namespace], query, "items"), header, |one| {
                    [plain(&one["key"]), plain(&one["revision"]), time(&one["expires_at"]), one["value"].to_string()]
                })
            }
            Self::Audit { namespace, key, paging } => {
                listing::audit(context, "store", paging.query([("namespace", namespace), ("key", key)]))
            }
        }
    }
}
