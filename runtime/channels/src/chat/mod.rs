//! What the chat services have in common: messages as flows see them, routing, markup and errors.

pub mod markup;
mod routing;
mod service;

use std::time::Duration;

pub use routing::{Route, route};
use runnel_types::chat::{Channel, Outgoing};
use runnel_types::replies::{self, Button};
use runnel_types::{Code, Fault, Timestamp};
use serde_json::{Value, json};
pub use service::{ChatService, SERVICES};
use sha2::{Digest, Sha256};

use crate::{telegram, whatsapp};

/// The start of an incoming file's URL. No resolver knows the name: the host answers such requests itself.
pub const FILE_URL: &str = "https://chat-files.invalid/";
/// The most that Telegram carries back from a button.
const MAX_BUTTON_DATA_BYTES: usize = 64;
/// The most that Telegram shows under one message.
const MAX_BUTTONS: usize = 100;
/// Over sixty messages, which take a minute to send.
const MAX_TEXT_BYTES: usize = 256 << 10;

/// A message from a person, or the press of a button.
#[derive(Clone, Debug, Default)]
pub struct Message {
    /// The service's id of the message.
    pub id: String,
    /// The chat.
    pub chat_id: String,
    /// `private`, `group`, `supergroup` or `channel`.
    pub chat_type: String,
    /// The topic, in a forum.
    pub topic_id: Option<i64>,
    /// The sender.
    pub user_id: Option<String>,
    /// The sender's name and handle.
    pub user: Value,
    /// Its text or caption.
    pub text: String,
    /// The button that was pressed.
    pub button: Option<Button>,
    /// Its file.
    pub file: Option<File>,
    /// Whether it replaces an earlier message.
    pub edited: bool,
    /// The service's own object for it.
    pub payload: Value,
    /// All that the service sent with it, as JSON.
    pub raw: String,
}

/// A file that came with a message.
#[derive(Clone, Debug, Default)]
pub struct File {
    /// `photo`, `document`, `audio`, `voice`, `video` and so on.
    pub kind: &'static str,
    /// The service's id.
    pub id: String,
    /// The name that the sender gave it.
    pub name: Option<String>,
    /// Its media type.
    pub mime_type: Option<String>,
    /// Its size in bytes.
    pub size: Option<u64>,
    /// Where a node can get it.
    pub url: Option<String>,
}

/// A message that starts with a slash and a word.
#[derive(Debug, PartialEq, Eq)]
pub struct Command<'a> {
    /// In lower case, with its slash.
    pub name: String,
    /// The bot named after `@`.
    pub addressee: Option<&'a str>,
    /// What follows.
    pub args: &'a str,
}

impl Message {
    /// Text in a private chat, as a terminal or a test gives it.
    pub fn typed(chat_id: &str, text: &str) -> Self {
        Self {
            chat_id: chat_id.to_owned(),
            chat_type: "private".to_owned(),
            user_id: Some(chat_id.to_owned()),
            user: json!({ "name": chat_id, "username": null, "language": null }),
            text: text.to_owned(),
            payload: json!({ "text": text }),
            ..Self::default()
        }
    }

    /// The same for the press of a button.
    pub fn pressed(chat_id: &str, button: Button) -> Self {
        Self::typed(chat_id, "").with_button(button)
    }

    /// Makes it the press of a button. The button's value is its text, so that pressing is the same as typing.
    #[must_use]
    pub fn with_button(self, button: Button) -> Self {
        Self { text: button.value.clone(), button: Some(button), ..self }
    }

    /// The key of its session, which is also where replies go.
    pub fn key(&self) -> String {
        self.topic_id.map_or_else(|| self.chat_id.clone(), |topic| format!("{}:{topic}", self.chat_id))
    }

    /// The command that it starts with.
    pub fn command(&self) -> Option<Command<'_>> {
        let (word, args) = self.text.split_once(char::is_whitespace).unwrap_or((&self.text, ""));
        let (name, addressee) = word.split_once('@').map_or((word, None), |(name, bot)| (name, Some(bot)));
        let is_word = |name: &str| !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || c == '_');
        is_word(name.strip_prefix('/')?).then(|| Command { name: name.to_lowercase(), addressee, args: args.trim() })
    }

    /// Its `trigger`, with `kind` as the `type`.
    pub fn event(&self, kind: &str, now: Timestamp) -> Value {
        let command = self.command();
        let file = self.file.as_ref().map(|File { kind, id, name, mime_type, size, url }| {
            json!({ "type": kind, "id": id, "name": name, "mime_type": mime_type, "size": size, "url": url })
        });
        json!({
            "type": kind,
            "timestamp": now,
            "text": self.text,
            "command": command.as_ref().map(|command| &command.name),
            "args": command.as_ref().map(|command| command.args),
            "button": self.button,
            "file": file,
            "files": file.as_slice(),
            "edited": self.edited,
            "message_id": self.id,
            "chat_id": self.chat_id,
            "chat_type": self.chat_type,
            "topic_id": self.topic_id,
            "user_id": self.user_id,
            "user": self.user,
            "payload": self.payload,
            "raw": self.raw,
        })
    }
}

/// Cuts a reply into the requests that carry it.
pub fn outgoing(channel: Channel, node: Option<&str>, message: &replies::Message) -> Outgoing {
    let parts = check(message).map(|()| match channel {
        Channel::Telegram => telegram::parts(message),
        Channel::Whatsapp => whatsapp::parts(message),
        Channel::Local => Vec::new(),
    });
    let buttons = message.buttons.iter().flatten().map(|button| (button_data(button), button.clone())).collect();
    Outgoing { node: node.map(str::to_owned), message: message.clone(), buttons, parts }
}

fn check(message: &replies::Message) -> Result<(), Fault> {
    let captions = message.attachments.iter().map(|file| file.caption.as_ref().map_or(0, String::len));
    let (bytes, buttons) = (message.text.len() + captions.sum::<usize>(), message.buttons.iter().flatten().count());
    let problem = if bytes > MAX_TEXT_BYTES {
        format!("has {bytes} bytes of text, and the limit is {MAX_TEXT_BYTES}; send a document instead")
    } else if buttons.max(message.attachments.len()) > MAX_BUTTONS {
        format!("has more than {MAX_BUTTONS} buttons or attachments; give it fewer")
    } else if message.attachments.is_empty() && markup::read(&message.text, message.format).is_blank() {
        "has no text, and chat services take no empty message; give its expression a fallback".to_owned()
    } else {
        return Ok(());
    };
    Err(Fault::new(Code::INVALID_MESSAGE, format!("the message {problem}")))
}

/// What the service hands back when the button is pressed: its value, or a stand-in for one that does not fit.
pub fn button_data(button: &Button) -> String {
    let value = &button.value;
    if (1..=MAX_BUTTON_DATA_BYTES).contains(&value.len()) && value.trim() == value {
        return value.clone();
    }
    format!("#{}", hex::encode(&Sha256::digest(value)[..16]))
}

/// What a button shows. No service takes a blank one.
pub(crate) fn button_label(button: &Button) -> &str {
    [button.label.trim(), button.value.trim()].into_iter().find(|text| !text.is_empty()).unwrap_or("…")
}

/// The trigger and the service's id in an incoming file's URL.
pub fn parse_file_url(url: &str) -> Option<(&str, &str)> {
    let (trigger, id) = url.strip_prefix(FILE_URL)?.split_once('/')?;
    (!id.is_empty() && id.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))).then_some((trigger, id))
}

/// Why a service did not do what it was asked.
#[derive(Clone, Debug, PartialEq)]
pub struct Refusal {
    /// What to tell the user.
    pub fault: Fault,
    /// What to do about it.
    pub remedy: Remedy,
}

/// What to do about a refusal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Remedy {
    /// Nothing: the same request would be refused again.
    None,
    /// Try again after a growing pause.
    Retry,
    /// Send less to this chat, or with `whole_bot` to any.
    SlowDown {
        /// For how long, if the service said.
        after: Option<Duration>,
        /// Whether the limit is not that of one chat.
        whole_bot: bool,
    },
    /// Send to the id that the chat has now.
    Moved(String),
}

/// Text at a place in a service's JSON, where ids may also be numbers.
pub(crate) fn text_of(value: &Value) -> Option<String> {
    match value {
        Value::String(text) if !text.is_empty() => Some(text.clone()),
        Value::Number(number) => Some(number.to_string()),
        _ => None,
    }
}

pub(crate) fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

#[cfg(test)]
mod tests {
    use runnel_types::replies::Format;

    use super::*;

    #[test]
    fn a_command_is_a_slash_and_one_word() {
        let message = Message::typed("1", "/Order@ShopBot  two\nteas ");
        let expected = Command { name: "/order".into(), addressee: Some("ShopBot"), args: "two\nteas" };
        assert_eq!(message.command(), Some(expected));
        for text in ["", "/", "/ x", "/etc/hosts", "a /start", "/@bot"] {
            assert_eq!(Message::typed("1", text).command(), None, "{text}");
        }
    }

    #[test]
    fn a_message_that_no_service_would_take_is_refused() {
        let refused = |text: &str, buttons| {
            let buttons = vec![vec![Button { label: "a".into(), value: "a".into() }; buttons]];
            let message =
                replies::Message { text: text.into(), format: Format::Html, buttons, attachments: Vec::new() };
            outgoing(Channel::Telegram, None, &message).parts.is_err()
        };
        assert!(refused("<b> </b>", 0) && refused("a", 101) && refused(&"a".repeat(MAX_TEXT_BYTES + 1), 0));
        assert!(!refused("a", 100) && !refused(&"a".repeat(MAX_TEXT_BYTES), 0));
    }
}
