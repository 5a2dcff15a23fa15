//! The `respond` node.

use runnel_sdk::respond::{self, Format, Message, Response};
use runnel_sdk::values::{Pairs, Text, present};
use runnel_sdk::{Error, Json, Result, node};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::chat::{self, Attachment, ButtonRow};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Respond {
    /// The HTTP status. Defaults to 200.
    #[schemars(range(min = 200, max = 599))]
    status: Option<u16>,
    /// HTTP headers. A list repeats its header.
    headers: Option<Pairs>,
    /// Text is sent as `text/plain` and any other value as JSON, unless `headers` has a `content-type`.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    body: Option<Json>,
    /// A chat message. A webhook gets it as `{"message"}`.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    #[schemars(extend("x-runnel-eval" = "markup"))]
    message: Option<Text>,
    /// The markup of `message`. Values placed in it are escaped. Defaults to `plain`.
    format: Option<chat::Format>,
    /// One entry a row: a label, `{label, value}`, or a list of those.
    buttons: Option<Vec<ButtonRow>>,
    /// Files to send: `{type, source, caption, file_name}`, where `type` is `photo` or `document`.
    attachments: Option<Vec<Attachment>>,
}

/// Answers a webhook or sends a chat message.
///
/// Give `status`, `headers` and `body`, or else `message` and what goes with it. The reply leaves once everything
/// before it is durable. With nobody to answer, it is recorded and nothing is sent.
#[node(name = "respond")]
pub fn reply(input: Respond) -> Result<()> {
    let Respond { status, headers, body, message, format, buttons, attachments } = input;
    if message.is_none() && attachments.is_none() {
        if format.is_some() || buttons.is_some() {
            return Err(Error::invalid("message", "`format` and `buttons` need a message"));
        }
        return respond::response(&response(status.unwrap_or(200), headers.unwrap_or_default(), body));
    }
    if status.is_some() || headers.is_some() || body.is_some() {
        return Err(Error::invalid("message", "give a chat message, or `status`, `headers` and `body`, but not both"));
    }
    respond::message(&Message {
        text: message.unwrap_or_default().0,
        format: format.map_or(Format::Plain, Into::into),
        buttons: chat::button_rows(buttons),
        attachments: attachments.into_iter().flatten().map(Into::into).collect(),
    })
}

fn response(status: u16, Pairs(mut headers): Pairs, body: Option<Json>) -> Response {
    let Some(body) = body else { return Response { status, headers, body: Vec::new() } };
    let (content_type, body) = match body.as_string() {
        Some(text) => ("text/plain; charset=utf-8", text),
        None => ("application/json", body.into_text()),
    };
    if !headers.iter().any(|(name, _)| name.eq_ignore_ascii_case("content-type")) {
        headers.push(("content-type".into(), content_type.into()));
    }
    Response { status, headers, body: body.into_bytes() }
}
