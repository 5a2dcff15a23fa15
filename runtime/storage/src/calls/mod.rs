//! HTTP requests that are made at a time, through the outbox, with a log of their attempts.
//!
//! The deliveries of row webhooks are calls too. They are listed apart, by table.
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
pub(crate) use self::read::time;
pub use self::read::{Filter, GetOrigin, get, list};
pub use self::submission::parse_time;
pub(crate) use self::write::store;
pub use self::write::{Cancel, Submit, Submitted, redeliver};

/// The time allowed for an attempt unless the call says otherwise.
pub const DEFAULT_TIMEOUT_MS: u64 = 30_000;

string_enum! {
    /// Where a call stands. It moves only down this list, and the last three are final.
    pub enum Status {
        /// No attempt has begun.
        Scheduled = "scheduled",
        /// An attempt is on its way, or another will follow.
        Running = "running",
        /// It was answered with a 2xx status.
        Succeeded = "succeeded",
        /// Its last attempt failed.
        Failed = "failed",
        /// It was withdrawn.
        Canceled = "canceled",
    }
}

/// When a call is to be made.
#[derive(Clone, Copy, Debug, Serialize)]
pub enum Due {
    /// So many milliseconds after it is submitted.
    After(u64),
    /// At this time, or at once if that has passed.
    At(Timestamp),
}

/// What to send. It may hold placeholders of secrets.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Request {
    /// In upper case.
    pub method: String,
    /// An `http` or `https` URL.
    pub url: String,
    /// Names and values.
    pub headers: Vec<(String, String)>,
    /// Text.
    pub body: Option<String>,
}

/// All that never changes about a call.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Spec {
    /// For people to know it by.
    pub name: String,
    /// What to send.
    pub request: Request,
    /// To find it by.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tags: Vec<String>,
    /// Without it there is one attempt.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry: Option<Retry>,
    /// The time allowed for each attempt.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout_ms: Option<u64>,
    /// The names of the secrets that the request may use, each with what stands for it there.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub secrets: Vec<(String, String)>,
    /// The hosts that the scheduling node was granted. They bound redirects too.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub granted: Option<Vec<String>>,
    /// Present if the call delivers a row webhook.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delivery: Option<Delivery>,
}

/// What makes a call the delivery of a row webhook.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Delivery {
    /// The table.
    pub table: String,
    /// The row that changed.
    pub row_id: String,
    /// What receivers tell repeats by. A redelivery keeps it.
    pub message_id: Ulid,
    /// The name of the secret that signs it.
    pub signing_secret: Option<String>,
}

/// How an attempt ended. It holds no credentials.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Outcome {
    /// From the start of the request to the end of the response.
    pub latency_ms: u64,
    /// The status, if there was a response.
    pub status: Option<u16>,
    /// The response's headers.
    pub headers: Vec<(String, String)>,
    /// The start of the response's body.
    pub body: String,
    /// Why the attempt failed, if it did.
    pub error: Option<Fault>,
}

impl Spec {
    /// Gives the placeholder of a secret, and lets the request use it.
    pub fn placeholder(&mut self, secret: &str) -> String {
        if let Some((_, placeholder)) = self.secrets.iter().find(|(name, _)| name == secret) {
            return placeholder.clone();
        }
        let placeholder = format!("runnelsecret{:020x}", Ulid::generate().random());
        self.secrets.push((secret.to_owned(), placeholder.clone()));
        placeholder
    }
}
