//! The Telegram Bot API: its updates, its answers, and replies as its methods.

mod outgoing;
mod updates;

use std::time::Duration;

use http::Method;
pub(crate) use outgoing::parts;
pub use outgoing::{Call, address, multipart};
use runnel_types::chat::Channel;
use runnel_types::replies::Response;
use runnel_types::{Code, Fault, json};
use serde_json::{Value, json};
pub use updates::{ALLOWED_UPDATES, Content, Update};

use crate::chat::{ChatService, Refusal, Remedy, text_of};

/// The header in which a webhook's secret comes back.
pub const SECRET_HEADER: &str = "x-telegram-bot-api-secret-token";

/// The `result` of a method, or why there is none.
pub fn result(response: &Response) -> Result<Value, Refusal> {
    let mut body = json::parse(&response.body, json::DEPTH_CEILING).unwrap_or_default();
    if body["ok"] == true {
        return Ok(body["result"].take());
    }
    let status = body["error_code"].as_u64().unwrap_or(response.status.into());
    let said = body["description"].as_str().unwrap_or("it is not an answer of the Bot API; check `api_url`");
    let (code, advice, remedy) = match (status, text_of(&body["parameters"]["migrate_to_chat_id"])) {
        (_, Some(chat)) => (Code::CHAT_REFUSED, "", Remedy::Moved(chat)),
        (401 | 404, _) => {
            (Code::CHAT_TOKEN_REFUSED, "; set the secret in `bot_token` to the token from @BotFather", Remedy::None)
        }
        (409, _) => (Code::CHAT_CONFLICT, "", Remedy::None),
        (429, _) => {
            let after = body["parameters"]["retry_after"].as_u64().map(Duration::from_secs);
            // Telegram does not say which limit was met. That of the whole bot is kept by pacing.
            (Code::CHAT_RATE_LIMITED, "", Remedy::SlowDown { after, whole_bot: false })
        }
        (408 | 500.., _) => (Code::CHAT_UNAVAILABLE, "", Remedy::Retry),
        _ => (Code::CHAT_REFUSED, "", Remedy::None),
    };
    let fault = Fault::new(code, format!("Telegram answered {status}: {said}{advice}"));
    Err(Refusal { fault: fault.with_details(json!({ "status": status })), remedy })
}

pub(crate) struct Telegram;

impl ChatService for Telegram {
    fn channel(&self) -> Channel {
        Channel::Telegram
    }

    fn callback_prefix(&self) -> &'static str {
        "tg"
    }

    fn callback_methods(&self) -> &'static [Method] {
        &[Method::POST]
    }
}
