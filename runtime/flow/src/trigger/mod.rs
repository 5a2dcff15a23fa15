//! Triggers as files and the API declare them.

mod chat;
pub(crate) mod credential;
mod guards;
pub(crate) mod read;
mod schedule;

pub use chat::{ChatService, ChatSpec, TelegramMode, TelegramSpec, WhatsappSpec};
pub use guards::{Scheme, SignatureEncoding, VerifySpec};
use ipnet::IpNet;
use runnel_types::format_duration;
pub use schedule::{Schedule, ScheduleError};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::document::{Item, Report, Span};
use crate::{Diagnostic, TableTriggerSpec};

/// A trigger's declaration.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TriggerSpec {
    /// Unique in its flow. A trigger keeps its URL as long as it keeps its name.
    pub name: String,
    /// The tag whose version it runs.
    pub tag: String,
    /// What fires it.
    pub kind: TriggerKind,
}

/// What fires a trigger.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TriggerKind {
    /// An HTTP request.
    Webhook(WebhookSpec),
    /// The clock.
    Schedule(ScheduleSpec),
    /// A message to a bot.
    Chat(ChatSpec),
    /// A change to a row.
    Table(TableTriggerSpec),
}

/// The settings of a webhook.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct WebhookSpec {
    /// What follows `/t/{tenant}/` in its URL, without a slash at either end.
    pub path: Option<String>,
    /// The methods that it accepts, in upper case.
    pub methods: Vec<String>,
    /// Whether the caller waits for `respond`.
    pub sync: bool,
    /// Whether `:tag` in the URL may pick another version.
    pub tag_override: bool,
    /// An [`Expression`](runnel_expr::Expression) over `trigger`. Requests with the same value start one run.
    pub dedupe: Option<String>,
    /// How requests are grouped into sessions.
    pub session: Option<SessionSpec>,
    /// How senders prove who they are.
    pub verify: Option<VerifySpec>,
    /// The networks that may call it; all, if there are none.
    pub allowed_ips: Vec<IpNet>,
    /// The origins whose pages may call it, or `*`.
    pub cors: Vec<String>,
}

impl Default for WebhookSpec {
    fn default() -> Self {
        Self {
            path: None,
            methods: vec!["POST".to_owned()],
            sync: false,
            tag_override: true,
            dedupe: None,
            session: None,
            verify: None,
            allowed_ips: Vec::new(),
            cors: Vec::new(),
        }
    }
}

/// How a webhook's requests are grouped into sessions.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SessionSpec {
    /// An [`Expression`](runnel_expr::Expression) over `trigger`. Requests with the same value share a session.
    pub key: String,
    /// How long a session lasts after its latest event.
    pub ttl_ms: i64,
}

/// The settings of a schedule.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ScheduleSpec {
    /// Five fields, or six with leading seconds.
    pub cron: String,
    /// The IANA name of the zone in which `cron` is read.
    pub timezone: String,
    /// What runs see as `trigger.payload`.
    pub payload: Value,
    /// What becomes of ticks that passed while the server was down.
    pub missed: Missed,
}

/// What becomes of ticks that passed while the server was down.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Missed {
    /// None of them runs.
    Skip,
    /// One run stands for all of them.
    #[default]
    Once,
    /// Each of them runs.
    All,
}

impl TriggerKind {
    /// What a file writes in `type`.
    pub fn type_name(&self) -> &'static str {
        match self {
            Self::Webhook(_) => "webhook",
            Self::Schedule(_) => "schedule",
            Self::Chat(chat) => chat.type_name(),
            Self::Table(_) => "table",
        }
    }
}

impl TriggerSpec {
    /// Reads what a file would have under the trigger's name, with the same checks.
    pub fn from_json(name: &str, definition: &Value) -> Result<Self, Vec<Diagnostic>> {
        Report::detached(|report| read::trigger(name, Span::default(), &Item::from_json(definition), report))
    }

    /// The trigger as a file would spell it under its name, with the defaults filled in.
    pub fn to_json(&self) -> Value {
        let session = |session: &SessionSpec| json!({ "key": session.key, "ttl": format_duration(session.ttl_ms.unsigned_abs()) });
        let mut definition = match &self.kind {
            TriggerKind::Webhook(hook) => json!({
                "type": self.kind.type_name(),
                "tag": self.tag,
                "path": hook.path,
                "methods": hook.methods,
                "response": if hook.sync { "sync" } else { "async" },
                "tag_override": hook.tag_override,
                "dedupe": hook.dedupe,
                "session": hook.session.as_ref().map(session),
                "verify": hook.verify.as_ref().map(VerifySpec::to_json),
                "allowed_ips": (!hook.allowed_ips.is_empty()).then_some(&hook.allowed_ips),
                "cors": (!hook.cors.is_empty()).then_some(&hook.cors),
            }),
            TriggerKind::Chat(chat) => chat.to_json(&self.tag),
            TriggerKind::Table(table) => table.to_json(&self.tag),
            TriggerKind::Schedule(schedule) => json!({
                "type": self.kind.type_name(),
                "tag": self.tag,
                "cron": schedule.cron,
                "timezone": schedule.timezone,
                "payload": schedule.payload,
                "missed": schedule.missed,
            }),
        };
        if let Value::Object(entries) = &mut definition {
            entries.retain(|_, value| !value.is_null());
        }
        definition
    }
}
