//! Telegram and WhatsApp triggers.

use runnel_types::{Code, excerpt, format_duration};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::read::DEFAULT_SESSION_TTL_MS;
use super::{TriggerKind, credential};
use crate::document::{Fields, Item, Report};

pub(super) const TELEGRAM_KEYS: &[&str] = &[
    "type",
    "tag",
    "bot_token",
    "mode",
    "api_url",
    "allowed_commands",
    "allowed_chat_types",
    "polling_interval_sec",
    "edits",
    "debounce",
    "cancel_command",
    "cancel_reply",
    "session",
];
pub(super) const WHATSAPP_KEYS: &[&str] = &[
    "type",
    "tag",
    "phone_number_id",
    "access_token",
    "verify_token",
    "app_secret",
    "api_url",
    "api_version",
    "allowed_commands",
    "allowed_phone_numbers",
    "debounce",
    "cancel_command",
    "cancel_reply",
    "session",
];

const CHAT_TYPES: [&str; 4] = ["private", "group", "supergroup", "channel"];

/// The settings of a bot. Credentials are held as the names of secrets.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ChatSpec {
    /// The service and its own settings.
    pub service: ChatService,
    /// The secret that lets Runnel call the service.
    pub token: String,
    /// Where the service's API is, without a slash at the end.
    pub api_url: String,
    /// If not empty, the only messages that start a run. In lower case, with their slash.
    pub allowed_commands: Vec<String>,
    /// Messages closer together than this become one.
    pub debounce_ms: i64,
    /// The command that cancels the chat's waiting runs.
    pub cancel_command: Option<String>,
    /// What the chat is told then.
    pub cancel_reply: Option<String>,
    /// How long a session lasts after its latest message.
    pub ttl_ms: i64,
}

/// A chat service.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ChatService {
    /// The Telegram Bot API.
    Telegram(TelegramSpec),
    /// The WhatsApp Cloud API.
    Whatsapp(WhatsappSpec),
}

/// What only Telegram has.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TelegramSpec {
    /// How updates arrive. Unless it is given, that depends on whether the server has a public URL.
    pub mode: Option<TelegramMode>,
    /// If not empty, the only kinds of chat that are heard.
    pub allowed_chat_types: Vec<String>,
    /// The least time between two polls that bring nothing.
    pub polling_interval_sec: u32,
    /// Whether an edited message starts a run.
    pub edits: bool,
}

/// How Telegram's updates arrive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TelegramMode {
    /// Telegram posts them.
    Webhook,
    /// Runnel asks for them.
    Polling,
}

/// What only WhatsApp has.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct WhatsappSpec {
    /// Meta's id of the business's number.
    pub phone_number_id: String,
    /// The secret that Meta presents when the callback URL is set.
    pub verify_token: String,
    /// The secret that deliveries are signed with.
    pub app_secret: String,
    /// The Graph API's version, such as `v26.0`.
    pub api_version: String,
    /// If not empty, the only senders that are heard, as digits.
    pub allowed_phone_numbers: Vec<String>,
}

impl ChatSpec {
    /// What a file writes in `type`.
    pub fn type_name(&self) -> &'static str {
        match self.service {
            ChatService::Telegram(_) => "telegram",
            ChatService::Whatsapp(_) => "whatsapp",
        }
    }

    /// Whether the trigger's filters let a chat through. Telegram turns groups into supergroups unasked, so
    /// `group` covers both.
    pub fn hears(&self, chat_type: &str, chat_id: &str) -> bool {
        let allowed = self.audience();
        let names = |wanted: &str| allowed.iter().any(|name| name == wanted);
        allowed.is_empty()
            || match self.service {
                ChatService::Telegram(_) => names(chat_type) || (chat_type == "supergroup" && names("group")),
                ChatService::Whatsapp(_) => names(chat_id),
            }
    }

    /// Whether both are the same bot, and some message would start a run of either.
    pub fn competes_with(&self, other: &Self) -> bool {
        let same_bot = match (&self.service, &other.service) {
            (ChatService::Telegram(_), ChatService::Telegram(_)) => self.token == other.token,
            (ChatService::Whatsapp(a), ChatService::Whatsapp(b)) => a.phone_number_id == b.phone_number_id,
            _ => false,
        };
        let (ours, theirs) = (&self.allowed_commands, &other.allowed_commands);
        let same_messages = (ours.is_empty() && theirs.is_empty()) || ours.iter().any(|name| theirs.contains(name));
        let mut named = self.audience().iter().chain(other.audience()).peekable();
        let same_chats = named.peek().is_none() || named.any(|name| self.hears(name, name) && other.hears(name, name));
        same_bot && self.api_url == other.api_url && same_messages && same_chats
    }

    fn audience(&self) -> &[String] {
        match &self.service {
            ChatService::Telegram(telegram) => &telegram.allowed_chat_types,
            ChatService::Whatsapp(whatsapp) => &whatsapp.allowed_phone_numbers,
        }
    }

    pub(super) fn to_json(&self, tag: &str) -> Value {
        let secret = credential::spell;
        let duration = |ms: i64| format_duration(ms.unsigned_abs());
        let mut definition = match &self.service {
            ChatService::Telegram(telegram) => json!({
                "type": self.type_name(),
                "tag": tag,
                "bot_token": secret(&self.token),
                "mode": telegram.mode,
                "allowed_chat_types": telegram.allowed_chat_types,
                "polling_interval_sec": telegram.polling_interval_sec,
                "edits": telegram.edits,
            }),
            ChatService::Whatsapp(whatsapp) => json!({
                "type": self.type_name(),
                "tag": tag,
                "phone_number_id": whatsapp.phone_number_id,
                "access_token": secret(&self.token),
                "verify_token": secret(&whatsapp.verify_token),
                "app_secret": secret(&whatsapp.app_secret),
                "api_version": whatsapp.api_version,
                "allowed_phone_numbers": whatsapp.allowed_phone_numbers,
            }),
        };
        definition["api_url"] = json!(self.api_url);
        definition["allowed_commands"] = json!(self.allowed_commands);
        definition["debounce"] = json!((self.debounce_ms > 0).then(|| duration(self.debounce_ms)));
        definition["cancel_command"] = self.cancel_command.as_deref().map_or(false.into(), Value::from);
        definition["cancel_reply"] = json!(self.cancel_reply);
        definition["session"] = json!({ "ttl": duration(self.ttl_ms) });
        definition
    }
}

pub(super) fn telegram(fields: &Fields<'_>, report: &mut Report) -> Option<TriggerKind> {
    let modes = [("webhook", TelegramMode::Webhook), ("polling", TelegramMode::Polling)];
    let interval = |item| report.integer(item, "`polling_interval_sec`", 0..=3600);
    let service = ChatService::Telegram(TelegramSpec {
        polling_interval_sec: fields.get("polling_interval_sec").and_then(interval).unwrap_or(1),
        mode: fields.get("mode").and_then(|item| report.choice(item, "`mode`", &modes)),
        allowed_chat_types: each(fields, "allowed_chat_types", report, |item, report| {
            report.choice(item, "a chat type", &CHAT_TYPES.map(|name| (name, name))).map(str::to_owned)
        }),
        edits: fields.flag("edits", report).unwrap_or(true),
    });
    common(fields, report, Some(service), "bot_token", "https://api.telegram.org")
}

pub(super) fn whatsapp(fields: &Fields<'_>, report: &mut Report) -> Option<TriggerKind> {
    let number = fields.require("phone_number_id", report).and_then(|item| path_part(item, "phone_number_id", report));
    let (verify_token, app_secret) = (secret(fields, "verify_token", report), secret(fields, "app_secret", report));
    let api_version = fields.get("api_version").and_then(|item| path_part(item, "api_version", report));
    let allowed_phone_numbers = each(fields, "allowed_phone_numbers", report, phone_number);
    let service = number.zip(verify_token).zip(app_secret).map(|((phone_number_id, verify_token), app_secret)| {
        let api_version = api_version.unwrap_or_else(|| "v26.0".to_owned());
        ChatService::Whatsapp(WhatsappSpec {
            phone_number_id,
            verify_token,
            app_secret,
            api_version,
            allowed_phone_numbers,
        })
    });
    common(fields, report, service, "access_token", "https://graph.facebook.com")
}

fn common(
    fields: &Fields<'_>,
    report: &mut Report,
    service: Option<ChatService>,
    token_key: &str,
    default_url: &str,
) -> Option<TriggerKind> {
    let session = fields.get("session").and_then(|item| report.fields(item, "a chat's `session`", &["ttl"]));
    Some(TriggerKind::Chat(ChatSpec {
        api_url: fields.get("api_url").and_then(|item| api_url(item, report)).unwrap_or_else(|| default_url.to_owned()),
        allowed_commands: each(fields, "allowed_commands", report, command),
        debounce_ms: fields.duration("debounce", report).unwrap_or(0),
        cancel_command: match fields.get("cancel_command") {
            None => Some("/cancel".to_owned()),
            Some(item) if item.to_json() == false => None,
            Some(item) => command(item, report),
        },
        cancel_reply: fields
            .get("cancel_reply")
            .and_then(|item| report.text(item, "`cancel_reply`"))
            .map(str::to_owned),
        ttl_ms: session.and_then(|session| session.positive_duration("ttl", report)).unwrap_or(DEFAULT_SESSION_TTL_MS),
        token: secret(fields, token_key, report)?,
        service: service?,
    }))
}

fn secret(fields: &Fields<'_>, key: &str, report: &mut Report) -> Option<String> {
    credential::secret_name(fields.require(key, report)?, &format!("`{key}`"), report)
}

fn each(
    fields: &Fields<'_>,
    key: &str,
    report: &mut Report,
    read: impl Fn(&Item, &mut Report) -> Option<String>,
) -> Vec<String> {
    let items = fields.get(key).filter(|item| !item.is_null()).map_or(&[][..], Item::one_or_many);
    items.iter().filter_map(|item| read(item, report)).collect()
}

fn refuse<T>(item: &Item, report: &mut Report, what: &str, help: &str) -> Option<T> {
    let message = format!("`{}` cannot be {what}", excerpt(&scalar(item)));
    report.error_with_help(Code::INVALID_VALUE, item.span, message, Some(help.to_owned()));
    None
}

/// Ids and phone numbers are often written without quotes.
fn scalar(item: &Item) -> String {
    item.as_str().map_or_else(|| item.to_json().to_string(), str::to_owned)
}

fn command(item: &Item, report: &mut Report) -> Option<String> {
    let text = report.text(item, "a command")?;
    let name = text.strip_prefix('/').unwrap_or(text);
    if name.is_empty() || !name.chars().all(|c| c.is_alphanumeric() || c == '_') {
        return refuse(item, report, "a command", "write a slash and one word, as in /start");
    }
    Some(format!("/{}", name.to_lowercase()))
}

fn phone_number(item: &Item, report: &mut Report) -> Option<String> {
    let digits: String = scalar(item).chars().filter(|c| !"+-() ".contains(*c)).collect();
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return refuse(item, report, "a phone number", "write it with its country code, as in \"+15550100\"");
    }
    Some(digits)
}

fn path_part(item: &Item, key: &str, report: &mut Report) -> Option<String> {
    let text = scalar(item);
    let fits = text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
    if item.is_null() || !fits {
        return refuse(item, report, &format!("`{key}`"), "copy it from the app's WhatsApp settings at Meta");
    }
    Some(text)
}

fn api_url(item: &Item, report: &mut Report) -> Option<String> {
    let url = report.text(item, "`api_url`")?.trim_end_matches('/');
    let rest = url.strip_prefix("https://").or_else(|| url.strip_prefix("http://")).unwrap_or_default();
    if rest.is_empty() || rest.contains(|c: char| c.is_whitespace() || "?#@{".contains(c)) {
        return refuse(
            item,
            report,
            "`api_url`",
            "write a plain URL without expressions, as in https://bots.example.com",
        );
    }
    Some(url.to_owned())
}
