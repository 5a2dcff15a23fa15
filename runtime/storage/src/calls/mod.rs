//! Service calls: HTTP requests that are scheduled for a given time and sent through the outbox, with a log of their
//! attempts.
//!
//! A node or the API stores a call with [`Submit`]. When the call is due, the host calls [`begin_attempt`], sends the
//! request, and calls [`end_attempt`], once for each attempt. The deliveries of row webhooks are calls too, but they
//! are listed separately, by table.
//!
//! [`Spec`] and [`Outcome`] are stored as JSON, so their serialised forms are part of the data format.

mod attempts;
mod check;
mod read;
mod redact;
mod submission;
mod write;

use runnel_flow::Retry;
use runnel_types::{Fault, Timestamp, string_enum};
use serde::{Deserialize, Serialize};
use ulid::Ulid;

pub use self::attempts::{begin_attempt, end_attempt};
pub(crate) use self::read::format_time;
pub use self::read::{Filter, GetOrigin, get, list};
pub use self::submission::parse_time;
pub(crate) use self::write::store;
pub use self::write::{Cancel, Submit, Submitted, redeliver};

/// The time allowed for an attempt if the call sets no timeout.
pub const DEFAULT_TIMEOUT_MS: u64 = 30_000;

string_enum! {
    /// The status of a call. It only moves down this list, and the last three are final.
    pub enum Status {
        /// No attempt has begun.
        Scheduled = "scheduled",
        /// An attempt is in flight, or another attempt will follow.
        Running = "running",
        /// The call was answered with a 2xx status.
        Succeeded = "succeeded",
        /// The call's last attempt failed.
        Failed = "failed",
        /// The call was canceled while no attempt was in flight.
        Canceled = "canceled",
    }
}

/// When a call is to be made.
#[derive(Clone, Copy, Debug, Serialize)]
pub enum Due {
    /// This many milliseconds after the call is submitted.
    After(u64),
    /// At this time, or at once if that has passed.
    At(Timestamp),
}

/// The HTTP request of a call. It may contain placeholders for secrets.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Request {
    /// The HTTP method, in upper case.
    pub method: String,
    /// An `http` or `https` URL.
    pub url: String,
    /// The names and values of the request's headers.
    pub headers: Vec<(String, String)>,
    /// The request's body, which is text.
    pub body: Option<String>,
}

/// The parts of a call that never change after it is submitted.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Spec {
    /// A name by which people can recognise the call.
    pub name: String,
    /// The request to send.
    pub request: Request,
    /// Labels by which the list of calls can be filtered.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tags: Vec<String>,
    /// The retry policy. Without one, the call is attempted once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry: Option<Retry>,
    /// The time allowed for each attempt.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout_ms: Option<u64>,
    /// The names of the secrets that the request may use, each with its placeholder in the request.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub secrets: Vec<(String, String)>,
    /// The tags whose values of those secrets are sent, in order of precedence.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub secret_tags: Vec<String>,
    /// The hosts that the scheduling node was granted. Redirects are limited to them too.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub granted: Option<Vec<String>>,
    /// Present if the call delivers a row webhook.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delivery: Option<Delivery>,
    /// The id that the call shares with the work that caused it, by which the list of calls can be filtered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub correlation_id: Option<String>,
    /// The W3C trace that the request continues.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub traceparent: Option<String>,
    /// What tracing vendors have added to that trace.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tracestate: Option<String>,
}

/// The details of a call that delivers a row webhook.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Delivery {
    /// The name of the table that declares the webhook.
    pub table: String,
    /// The id of the row that changed.
    pub row_id: String,
    /// The id by which receivers detect duplicates. A redelivery keeps the same id.
    pub message_id: Ulid,
    /// The name of the secret that signs the request.
    pub signing_secret: Option<String>,
}

/// The result of an attempt, with all credentials removed.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Outcome {
    /// The time from the start of the request to the end of the response.
    pub latency_ms: u64,
    /// The HTTP status, if there was a response.
    pub status: Option<u16>,
    /// The response's headers.
    pub headers: Vec<(String, String)>,
    /// The start of the response's body.
    pub body: String,
    /// Why the attempt failed, if it did.
    pub error: Option<Fault>,
}

impl Spec {
    /// Returns the placeholder for a secret, and adds the secret to those that the request may use.
    pub fn placeholder(&mut self, secret: &str) -> String {
        if let Some((_, placeholder)) = self.secrets.iter().find(|(name, _)| name == secret) {
            return placeholder.clone();
        }
        let placeholder = format!("runnelsecret{:020x}", Ulid::generate().random());
        self.secrets.push((secret.to_owned(), placeholder.clone()));
        placeholder
    }
}
