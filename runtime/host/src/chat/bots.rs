//! Which bots a tenant has, and what is wrong with them.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use runnel_flow::{ChatService, ChatSpec, TelegramMode};
use runnel_outbound::host_matches;
use runnel_storage::triggers::Trigger;
use runnel_storage::{Tx, secrets};
use runnel_types::{Code, Fault};
use sha2::{Digest, Sha256};
use tokio::sync::watch;
use ulid::Ulid;

use super::api::Api;
use super::link::{self, Connection, Way};
use crate::Tenant;
use crate::webhook::secret_not_set;

/// How a server treats Telegram bots.
#[derive(Clone, Copy, Debug, Default)]
pub struct BotPolicy {
    /// Whether the public URL was given, so that Telegram can be expected to reach it.
    pub reachable: bool,
    /// Whether a webhook that somebody else has set is replaced. A development server leaves production's alone.
    pub takes_over: bool,
}

impl BotPolicy {
    fn polls(self, spec: &ChatSpec) -> bool {
        let ChatService::Telegram(telegram) = &spec.service else { return false };
        telegram.mode.map_or(!self.reachable, |mode| mode == TelegramMode::Polling)
    }

    /// Where the service posts for a trigger, unless it is polled.
    pub(crate) fn callback_url(self, base: &str, trigger: Ulid, spec: &ChatSpec) -> Option<String> {
        let route = if matches!(spec.service, ChatService::Telegram(_)) { "tg" } else { "wa" };
        (!self.polls(spec)).then(|| format!("{base}/{route}/{trigger}"))
    }
}

pub(crate) struct ChatTrigger {
    pub(crate) trigger: Trigger,
    pub(crate) spec: ChatSpec,
}

/// The enabled triggers that have the same Telegram token, or the same WhatsApp number.
pub(super) struct Bot {
    pub(super) id: Ulid,
    /// Oldest first, and never none.
    pub(super) members: Vec<Arc<ChatTrigger>>,
}

#[derive(Default)]
pub(crate) struct Bots {
    all: RwLock<HashMap<Ulid, Arc<Bot>>>,
    /// What each Telegram bot's task is to keep up. `None` has it wind down.
    pub(super) links: Mutex<HashMap<Ulid, watch::Sender<Option<Connection>>>>,
    problems: Mutex<HashMap<Ulid, Fault>>,
}

impl Bots {
    /// Whether the tenant has to be open for its bots to work.
    pub(crate) fn is_connected(&self) -> bool {
        !self.links.lock().is_empty()
    }

    pub(super) fn get(&self, id: Ulid) -> Option<Arc<Bot>> {
        self.all.read().get(&id).cloned()
    }

    pub(super) fn find(&self, holds: impl Fn(&ChatTrigger) -> bool) -> Option<Arc<Bot>> {
        self.all.read().values().find(|bot| bot.members.iter().any(|member| holds(member))).cloned()
    }

    /// Why a trigger does not work: a secret that is missing or may not be sent, or what the service said last.
    pub(crate) fn problem(&self, tx: &mut Tx, trigger: Ulid, spec: &ChatSpec) -> runnel_storage::Result<Option<Fault>> {
        let stored = secrets::list(tx)?;
        let find = |name: &str| stored.iter().find(|secret| secret.name == name);
        let url = spec.api_url.parse::<url::Url>().ok();
        let (token, host) = (&spec.token, url.as_ref().and_then(|url| url.host_str()).unwrap_or_default());
        let remedy = format!("run `runnel secret set {token} --host {host}`");
        let for_checking = match &spec.service {
            ChatService::Whatsapp(whatsapp) => vec![&whatsapp.verify_token, &whatsapp.app_secret],
            ChatService::Telegram(_) => Vec::new(),
        };
        Ok(match (find(token), for_checking.into_iter().find(|name| find(name).is_none())) {
            (None, _) => Some(Fault::new(Code::SECRET_NOT_SET, format!("the secret {token} is not set; {remedy}"))),
            (_, Some(name)) => Some(secret_not_set(name)),
            (Some(secret), _) if url.as_ref().is_some_and(|url| !host_matches(&secret.hosts, url)) => Some(Fault::new(
                Code::SECRET_HOST_DENIED,
                format!("the secret {token} may not be sent to `{host}`; {remedy}"),
            )),
            _ => self
                .find(|member| member.trigger.id == trigger)
                .and_then(|bot| self.problems.lock().get(&bot.id).cloned()),
        })
    }
}

impl Tenant {
    /// Brings the bots in line with the catalog. A connection whose settings are unchanged is left as it is.
    pub(crate) fn update_bots(self: &Arc<Self>) {
        let mut members: Vec<_> =
            self.catalogue.current().chats.values().filter(|chat| chat.trigger.enabled).cloned().collect();
        members.sort_by_key(|member| (member.trigger.created_at, member.trigger.id));
        let mut bots = HashMap::<Ulid, Bot>::new();
        for member in members {
            let Some(id) = self.bot_id(&member.spec) else { continue };
            bots.entry(id).or_insert_with(|| Bot { id, members: Vec::new() }).members.push(member);
        }
        let mut wanted: HashMap<_, _> = bots.values().filter_map(|bot| Some((bot.id, self.connection(bot)?))).collect();
        self.bots.problems.lock().retain(|id, _| bots.contains_key(id));
        *self.bots.all.write() = bots.into_iter().map(|(id, bot)| (id, Arc::new(bot))).collect();

        let mut links = self.bots.links.lock();
        for (id, link) in links.iter() {
            let new = wanted.remove(id);
            link.send_if_modified(|old| std::mem::replace(old, new.clone()) != new);
        }
        for (id, connection) in wanted {
            let (link, orders) = watch::channel(Some(connection));
            links.insert(id, link);
            tokio::spawn(link::run(self.keep_open(), id, orders));
        }
    }

    /// Records what is wrong with a bot, or that nothing is. A problem is logged when it is new.
    pub(super) fn note_bot(&self, bot: &Bot, problem: Option<Fault>) {
        let mut problems = self.bots.problems.lock();
        let Some(problem) = problem else { return drop(problems.remove(&bot.id)) };
        if problems.insert(bot.id, problem.clone()).is_none_or(|old| old.code != problem.code) {
            let Trigger { id, flow, .. } = &bot.members[0].trigger;
            tracing::warn!(tenant = self.name(), flow, trigger = %id, %problem, "a bot does not work");
        }
    }

    /// A Telegram bot is known by its token, under whatever name that is kept. The id is stored, hence the key.
    fn bot_id(&self, spec: &ChatSpec) -> Option<Ulid> {
        let account = match &spec.service {
            ChatService::Telegram(_) => self.catalogue.secret_value(&spec.token)?,
            ChatService::Whatsapp(whatsapp) => whatsapp.phone_number_id.clone(),
        };
        let keyed = self.key.placeholder(Ulid::nil(), &format!("{} {} {account}", spec.type_name(), spec.api_url));
        Sha256::digest(keyed).first_chunk().copied().map(Ulid::from_bytes)
    }

    /// Polling works wherever a webhook does, so it wins if the bot's triggers disagree.
    fn connection(&self, bot: &Bot) -> Option<Connection> {
        let (config, first) = (&self.host.config, &bot.members[0]);
        let interval = |member: &Arc<ChatTrigger>| match &member.spec.service {
            ChatService::Telegram(telegram) if config.bots.polls(&member.spec) => Some(telegram.polling_interval_sec),
            _ => None,
        };
        let way = match (&first.spec.service, bot.members.iter().filter_map(interval).min()) {
            (ChatService::Whatsapp(_), _) => return None,
            (_, Some(interval_sec)) => Way::Polling { interval_sec },
            (_, None) => {
                Way::Webhook { url: config.bots.callback_url(&config.public_url, first.trigger.id, &first.spec)? }
            }
        };
        Some(Connection { api: Api::new(self, &first.spec), way })
    }

    /// What Telegram presents with each of a bot's updates.
    pub(super) fn webhook_secret(&self, bot: Ulid) -> String {
        self.key.placeholder(bot, "telegram webhook")
    }
}
