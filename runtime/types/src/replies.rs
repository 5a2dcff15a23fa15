//! What a node says to whoever started its run.

use std::borrow::Cow;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Value, json};
use ulid::Ulid;

use crate::Fault;

/// One use of the `respond` interface.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    /// An answer to a webhook.
    Response(Response),
    /// A chat message.
    Message(Message),
    /// A question that precedes a wait.
    Prompt(Message),
}

/// An answer to a webhook.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Response {
    /// The HTTP status.
    pub status: u16,
    /// Names and values.
    pub headers: Vec<(String, String)>,
    /// The body.
    #[serde(serialize_with = "write_body", deserialize_with = "read_body")]
    pub body: Vec<u8>,
}

impl Response {
    /// A response with a JSON body.
    pub fn json(status: u16, body: &Value) -> Self {
        Self {
            status,
            headers: vec![("content-type".into(), "application/json".into())],
            body: body.to_string().into(),
        }
    }

    /// Says that the run goes on without its caller.
    pub fn accepted(execution: Ulid) -> Self {
        Self::json(202, &json!({ "execution_id": execution }))
    }

    /// What a caller gets from a run that ended without answering.
    pub fn ended(error: Option<&Fault>) -> Self {
        match error {
            Some(error) => Self::json(500, &json!({ "error": error })),
            None => Self { status: 204, headers: Vec::new(), body: Vec::new() },
        }
    }
}

/// A chat message.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Message {
    /// The text, in `format`.
    pub text: String,
    /// Its markup.
    pub format: Format,
    /// Rows of buttons.
    pub buttons: Vec<Vec<Button>>,
    /// Files to send along.
    pub attachments: Vec<Attachment>,
}

/// The markup of a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    /// None.
    Plain,
    /// Markdown.
    Markdown,
    /// HTML.
    Html,
}

/// A button under a message.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Button {
    /// What it shows.
    pub label: String,
    /// What a press answers with.
    pub value: String,
}

/// A file sent with a message.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Attachment {
    /// How to show it.
    pub kind: AttachmentKind,
    /// A URL, or the chat service's id of a file.
    pub source: String,
    /// Text under it.
    pub caption: Option<String>,
    /// The name to save it under.
    pub file_name: Option<String>,
}

/// How an attachment is shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AttachmentKind {
    /// Inline, as a picture.
    Photo,
    /// As a file.
    Document,
}

/// A body as it is stored: readable where it can be.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Body<'a> {
    Text(Cow<'a, str>),
    Base64(String),
}

fn write_body<S: Serializer>(body: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    match str::from_utf8(body) {
        Ok(text) => Body::Text(text.into()),
        Err(_) => Body::Base64(BASE64_STANDARD.encode(body)),
    }
    .serialize(serializer)
}

fn read_body<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
    match Body::deserialize(deserializer)? {
        Body::Text(text) => Ok(text.into_owned().into()),
        Body::Base64(text) => BASE64_STANDARD.decode(text).map_err(serde::de::Error::custom),
    }
}
