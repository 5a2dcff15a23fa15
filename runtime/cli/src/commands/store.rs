//! `runnel store` reads and writes the key-value store.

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
    Get(StoreKey),
    /// Store a value
    Set {
        #[command(flatten)]
        store_key: StoreKey,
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
        store_key: StoreKey,
        /// What to add
        #[arg(long, value_name = "N", default_value = "1", allow_negative_numbers = true)]
        by: Number,
        /// What an absent key starts from
        #[arg(long, value_name = "N", default_value = "0", allow_negative_numbers = true)]
        initial: Number,
    },
    /// Delete a key
    Delete(StoreKey),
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
pub struct StoreKey {
    namespace: String,
    key: String,
}

impl StoreKey {
    fn path(&self) -> [&str; 3] {
        ["store", &self.namespace, &self.key]
    }
}

/// Parses a value as JSON, or else takes it as a string. Invalid JSON that starts like a list, an object or `@FILE` is
/// an error, because it is probably a typing mistake.
fn json_or_text(text: &str) -> Result<Value, String> {
    units::json(text).or_else(|problem| if text.starts_with(['{', '[', '@']) { Err(problem) } else { Ok(text.into()) })
}

impl Command {
    pub fn run(self, context: &Context) -> Result {
        let call =
            |method, path: &[&str], body: Option<Value>| context.client()?.rest(method, path, &[], body.as_ref());
        match self {
            Self::Get(store_key) => {
                let entry = call(Method::GET, &store_key.path(), None)?;
                context.print(&entry, || entry["value"].to_string())
            }
            Self::Set { store_key, value, ttl, if_revision } => {
                let ttl_seconds = ttl.map(|ttl| ttl.as_secs() + u64::from(ttl.subsec_nanos() > 0));
                let body = json!({ "value": value, "ttl_seconds": ttl_seconds, "if_revision": if_revision });
                let written = call(Method::PUT, &store_key.path(), Some(body))?;
                context.print(&written, || format!("Stored {} at revision {}.", store_key.key, written["revision"]))
            }
            Self::Increment { store_key, by, initial } => {
                let path = [&store_key.path()[..], &["increment"]].concat();
                let counter = call(Method::POST, &path, Some(json!({ "by": by, "initial": initial })))?;
                context.print(&counter, || counter["value"].to_string())
            }
            Self::Delete(store_key) => {
                context.confirm(&format!("delete the key {} in {}", store_key.key, store_key.namespace))?;
                context.print(&call(Method::DELETE, &store_key.path(), None)?, || format!("Deleted {}.", store_key.key))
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
