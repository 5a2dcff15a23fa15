//! The WhatsApp Cloud API: its handshake, its deliveries, its answers, and replies as its messages.

mod deliveries;
mod outgoing;

pub use deliveries::{Batch, batches};
use hmac::{Hmac, KeyInit, Mac};
use http::Method;
pub use outgoing::address;
pub(crate) use outgoing::parts;
use runnel_types::chat::Channel;
use runnel_types::replies::Response;
use runnel_types::{Code, Fault, json};
use serde_json::{Value, json};
use sha2::Sha256;
use subtle::ConstantTimeEq;

use crate::chat::{ChatService, Refusal, Remedy};
use crate::webhook::Request;

/// The challenge to echo, if the request is Meta's handshake with the right token.
pub fn challenge(request: &Request, verify_token: &str) -> Option<String> {
    let query = request.query.as_deref()?.as_bytes();
    let get = |name: &str| form_urlencoded::parse(query).find(|(key, _)| key == name).map(|(_, value)| value);
    let known = bool::from(get("hub.verify_token")?.as_bytes().ct_eq(verify_token.as_bytes()));
    get("hub.challenge").filter(|_| known && get("hub.mode").is_some_and(|mode| mode == "subscribe")).map(String::from)
}

/// Whether the body is signed with the app's secret.
pub fn is_signed(request: &Request, app_secret: &str) -> bool {
    let header = request.headers.get("x-hub-signature-256");
    let signature = header.and_then(|value| hex::decode(value.as_bytes().strip_prefix(b"sha256=")?).ok());
    let signer = Hmac::<Sha256>::new_from_slice(app_secret.as_bytes()).ok();
    signer.zip(signature).is_some_and(|(signer, given)| signer.chain_update(&request.body).verify_slice(&given).is_ok())
}

/// The body of a successful answer, or why it is none.
pub fn result(response: &Response) -> Result<Value, Refusal> {
    let body = json::parse(&response.body, json::DEPTH_CEILING).unwrap_or_default();
    match (body.get("error"), response.status) {
        (Some(error), _) if error["code"].is_i64() => Err(refusal(error)),
        (None, 200..300) if body.is_object() => Ok(body),
        (_, status) => {
            let (code, remedy) = match status {
                429 => (Code::CHAT_RATE_LIMITED, Remedy::SlowDown { after: None, whole_bot: true }),
                408 | 500.. => (Code::CHAT_UNAVAILABLE, Remedy::Retry),
                _ => (Code::CHAT_REFUSED, Remedy::None),
            };
            let message = format!("WhatsApp answered {status} without a reason; if that lasts, check `api_url`");
            Err(Refusal { fault: Fault::new(code, message), remedy })
        }
    }
}

/// Meta's own code says what happened; the HTTP status does not.
fn refusal(error: &Value) -> Refusal {
    let number = error["code"].as_i64().unwrap_or(-1);
    let (code, advice, remedy) = match number {
        4 | 80_007 | 130_429 => (Code::CHAT_RATE_LIMITED, "", Remedy::SlowDown { after: None, whole_bot: true }),
        131_056 => (Code::CHAT_RATE_LIMITED, "", Remedy::SlowDown { after: None, whole_bot: false }),
        1 | 2 | 131_000 | 131_016 => (Code::CHAT_UNAVAILABLE, "", Remedy::Retry),
        0 | 190 => (Code::CHAT_TOKEN_REFUSED, "; set the secret in `access_token` to a valid token", Remedy::None),
        131_047 => {
            (Code::CHAT_REFUSED, "; a person can be written to for 24 hours after their last message", Remedy::None)
        }
        _ => (Code::CHAT_REFUSED, "", Remedy::None),
    };
    let texts = [&error["error_data"]["details"], &error["message"], &error["title"]];
    let said = texts.into_iter().find_map(Value::as_str).unwrap_or("no reason was given");
    let fault = Fault::new(code, format!("WhatsApp answered {number}: {said}{advice}"));
    Refusal { fault: fault.with_details(json!({ "code": number })), remedy }
}

pub(crate) struct Whatsapp;

impl ChatService for Whatsapp {
    fn channel(&self) -> Channel {
        Channel::Whatsapp
    }

    fn callback_prefix(&self) -> &'static str {
        "wa"
    }

    fn callback_methods(&self) -> &'static [Method] {
        &[Method::GET, Method::POST]
    }
}
