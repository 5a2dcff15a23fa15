//! `runnel call` schedules, shows and cancels HTTP calls.

use serde_json::{Map, Value, json};

use crate::client::Method;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::output::{cell, fields, paged, table};

/// Have HTTP requests made at a time, and see how they went
#[derive(clap::Subcommand)]
#[command(after_help = r#"Examples:
  runnel call submit remind https://api.example.com/remind --delay 3d --body '{"order": 17}' --tag orders
  runnel call list --status failed
  runnel call get ID
  runnel call cancel ID"#)]
pub enum Command {
    /// Schedule a call
    #[command(visible_alias = "schedule")]
    Submit(Box<Submission>),
    /// List calls, the latest due first
    List(Listing),
    /// Show a call and the log of its attempts
    Get { id: String },
    /// Withdraw a call that has not been made yet
    Cancel { id: String },
}

#[derive(clap::Args)]
pub struct Submission {
    /// What people know the call by
    name: String,
    /// Where to send the request. Here, in headers and in the body, {{ secrets.NAME }} stands for a secret
    #[arg(value_name = "URL")]
    target: String,
    /// When, in RFC 3339 [default: now]
    #[arg(long, value_name = "TIME", conflicts_with = "delay")]
    due_at: Option<String>,
    /// How long from now, such as 90s or 3d
    #[arg(long, value_name = "DURATION")]
    delay: Option<String>,
    /// [default: GET, or POST if there is a body]
    #[arg(long, short = 'X')]
    method: Option<String>,
    /// A header; may be repeated
    #[arg(long, short = 'H', value_name = "NAME: VALUE")]
    header: Vec<String>,
    /// The body. A JSON object or list is labelled as such unless a header says otherwise
    #[arg(long)]
    body: Option<String>,
    /// A tag to find the call by; may be repeated
    #[arg(long)]
    tag: Vec<String>,
    /// How many attempts to make at most [default: 1]
    #[arg(long, value_name = "N")]
    attempts: Option<u32>,
    /// The first pause between attempts [default: 1s]
    #[arg(long, value_name = "DURATION", requires = "attempts")]
    backoff: Option<String>,
    /// The time allowed for each attempt [default: 30s]
    #[arg(long, value_name = "DURATION")]
    timeout: Option<String>,
    /// Submitting again with the same key gives the same call
    #[arg(long, value_name = "KEY")]
    idempotency_key: Option<String>,
    /// An id that ties the call to other work, and is sent as X-Correlation-Id [default: the trace's id]
    #[arg(long, value_name = "ID")]
    correlation_id: Option<String>,
    /// The W3C trace that the request continues
    #[arg(long, value_name = "HEADER")]
    traceparent: Option<String>,
}

#[derive(clap::Args)]
pub struct Listing {
    /// scheduled, running, succeeded, failed or canceled
    #[arg(long)]
    status: Option<String>,
    /// Only those with this tag; may be repeated
    #[arg(long)]
    tag: Vec<String>,
    /// Only those with this correlation id, such as the id of the run that scheduled them
    #[arg(long, value_name = "ID")]
    correlation_id: Option<String>,
    /// Only those due at this time or later
    #[arg(long, value_name = "TIME")]
    from: Option<String>,
    /// Only those due before this time
    #[arg(long, value_name = "TIME")]
    to: Option<String>,
    /// How many to list
    #[arg(long, value_name = "N", default_value_t = 50)]
    limit: u32,
    /// Go on from an earlier page
    #[arg(long)]
    cursor: Option<String>,
}

impl Command {
    pub fn run(self, context: &Context) -> Result {
        let client = context.client()?;
        match self {
            Self::Submit(submission) => {
                let answer = client.rest(Method::POST, &["calls"], &[], Some(&submission.body()?))?;
                context.print(&answer, || format!("Scheduled call {}.", text(&answer["id"])))
            }
            Self::List(listing) => {
                let page = client.rest(Method::GET, &["calls"], &listing.query(), None)?;
                context.print(&page, || list(&page, "calls"))
            }
            Self::Get { id } => {
                let call = client.rest(Method::GET, &["calls", &id], &[], None)?;
                context.print(&call, || report(&call))
            }
            Self::Cancel { id } => {
                let call = client.rest(Method::POST, &["calls", &id, "cancel"], &[], None)?;
                context.print(&call, || format!("Canceled call {id}."))
            }
        }
    }
}

impl Submission {
    fn body(self) -> Result<Value> {
        let mut headers = Map::new();
        if self
            .body
            .as_deref()
            .and_then(|body| body.parse::<Value>().ok())
            .is_some_and(|body| body.is_object() || body.is_array())
        {
            headers.insert("content-type".into(), "application/json".into());
        }
        for header in &self.header {
            let (name, value) =
                header.split_once(':').ok_or_else(|| Error::usage("write --header as 'Name: value'"))?;
            headers.insert(name.trim().to_lowercase(), value.trim().into());
        }
        Ok(json!({
            "name": self.name,
            "due_at": self.due_at,
            "delay": self.delay,
            "request": { "method": self.method, "url": self.target, "headers": headers, "body": self.body },
            "tags": self.tag,
            "retry": self.attempts.map(|attempts| json!({ "attempts": attempts, "backoff": self.backoff })),
            "timeout": self.timeout,
            "idempotency_key": self.idempotency_key,
            "correlation_id": self.correlation_id,
            "traceparent": self.traceparent,
        }))
    }
}

impl Listing {
    pub(super) fn query(self) -> Vec<(&'static str, String)> {
        let given = [("status", self.status), ("from", self.from), ("to", self.to), ("cursor", self.cursor)];
        let given = given.into_iter().chain([("correlation_id", self.correlation_id)]);
        let given = given.filter_map(|(name, value)| Some((name, value?)));
        given.chain(self.tag.into_iter().map(|tag| ("tag", tag))).chain([("limit", self.limit.to_string())]).collect()
    }
}

fn text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(text).collect::<Vec<_>>().join(", "),
        other => other.to_string(),
    }
}

/// Formats as a table the calls or deliveries that a page holds under `key`.
pub(super) fn list(page: &Value, key: &str) -> String {
    let rows = page[key].as_array().into_iter().flatten();
    let rows =
        rows.map(|call| ["id", "name", "status", "due_at", "attempt_count", "tags"].map(|key| cell(&text(&call[key]))));
    let header = ["ID", "NAME", "STATUS", "DUE", "ATTEMPTS", "TAGS"];
    paged(table(&header, rows, &format!("No {key}.")), page["next_cursor"].as_str())
}

/// Formats a call or a delivery with its attempts.
pub(super) fn report(call: &Value) -> String {
    let request = format!("{} {}", text(&call["request"]["method"]), text(&call["request"]["url"]));
    let facts = ["id", "name", "status", "tags", "due_at", "finished_at"].map(|key| (key, text(&call[key])));
    let origin = ["correlation_id", "traceparent"].into_iter().filter(|key| !call[*key].is_null());
    let facts = facts.into_iter().chain(origin.map(|key| (key, text(&call[key]))));
    let attempts = call["attempts"].as_array().into_iter().flatten().map(|attempt| {
        let (response, error) = (&attempt["response"], &attempt["error"]);
        let result = match (response.is_null(), error.is_null()) {
            (false, _) => format!("{} {}", response["status"], text(&response["body"])),
            (true, false) => format!("{}: {}", text(&error["code"]), text(&error["message"])),
            (true, true) => "on its way".to_owned(),
        };
        let result = if response.is_null() { result } else { cell(&result) };
        [text(&attempt["number"]), text(&attempt["started_at"]), text(&attempt["latency_ms"]), result]
    });
    let attempts = table(&["ATTEMPT", "STARTED", "MS", "RESULT"], attempts, "No attempt has been made.");
    format!("{}\n\n{attempts}", fields(facts.chain([("request", request)])))
}
