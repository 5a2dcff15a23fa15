//! From messages to the chats' queues.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use runnel_channels::chat::{self as protocol, FILE_URL, Message};
use runnel_channels::telegram::{Content, Update};
use runnel_flow::ChatService;
use runnel_storage::chat::{self, Incoming, Listener};
use runnel_storage::sessions::{self, SessionRequest};
use runnel_storage::{Error, Tx};
use runnel_types::chat::Channel;
use runnel_types::replies::{self, Button, Format};
use runnel_types::{Code, Fault};
use serde_json::json;
use ulid::Ulid;

use super::api::Api;
use super::bots::{Bot, ChatTrigger};
use crate::{Result, Tenant};

/// As long as the key of a webhook's session.
const MAX_CHAT_NAME_BYTES: usize = 512;

/// A message to a flow from a chat that no service knows. Its replies go to the transcript and nowhere else.
#[derive(Clone, Debug)]
pub struct LocalMessage {
    /// The flow, which needs a Telegram or WhatsApp trigger.
    pub flow: String,
    /// The tag to run instead of the trigger's.
    pub tag: Option<String>,
    /// The chat's name.
    pub chat: String,
    /// What is typed, or the value of the button.
    pub text: String,
    /// Whether a button is pressed.
    pub button: bool,
}

/// Where to read what comes of a [`LocalMessage`].
#[derive(Clone, Copy, Debug)]
pub struct LocalReceipt {
    /// The chat's session. It has none while no message has started a run.
    pub session: Option<Ulid>,
    /// The message and its replies come after this number in the transcript.
    pub after: i64,
}

/// Something that a bot was sent.
pub(super) enum Arrival {
    /// `key` tells a repeat. `pressed` is a button's data, to be checked against what the chat was offered.
    Message {
        key: Option<String>,
        message: Box<Message>,
        pressed: Option<String>,
    },
    Moved {
        from: String,
        to: String,
    },
    Nothing,
}

impl Tenant {
    /// Takes a message from a terminal or a test.
    pub(crate) async fn chat_send(
        self: &Arc<Self>,
        LocalMessage { flow, tag, chat, text, button }: LocalMessage,
    ) -> Result<LocalReceipt> {
        self.host.check_ready()?;
        if text.trim().is_empty() || chat.is_empty() || chat.len() > MAX_CHAT_NAME_BYTES {
            let message = format!("a message needs text, and a chat's name of 1 to {MAX_CHAT_NAME_BYTES} bytes");
            return Err(Fault::new(Code::VALIDATION_ERROR, message));
        }
        let catalog = self.catalogue.current();
        let triggers = catalog.chats.values().filter(|member| member.trigger.flow == flow);
        let first = triggers.min_by_key(|member| (member.trigger.created_at, member.trigger.spec.name.clone()));
        let tag = tag.or(first.map(|first| first.trigger.spec.tag.clone())).unwrap_or_else(|| "latest".to_owned());
        self.catalogue.binding(&flow, &tag).await?;
        let Some(first) = first else {
            let message = format!("flow `{flow}` is not a bot; give it a trigger of type `telegram` or `whatsapp`");
            return Err(Fault::new(Code::TRIGGER_NOT_FOUND, message));
        };
        let mut member = ChatTrigger { trigger: first.trigger.clone(), spec: first.spec.clone() };
        member.trigger.spec.tag = tag;
        match &mut member.spec.service {
            ChatService::Telegram(telegram) => telegram.allowed_chat_types.clear(),
            ChatService::Whatsapp(whatsapp) => whatsapp.allowed_phone_numbers.clear(),
        }
        // No service's id looks like this, so nobody's conversation can be joined from here.
        let (id, key) = (member.trigger.id, format!("local:{chat}"));
        let pressed = button.then(|| protocol::button_data(&Button { label: String::new(), value: text.clone() }));
        let user = Message::typed(&chat, "").user;
        let arrival =
            Arrival::Message { key: None, message: Box::new(Message { user, ..Message::typed(&key, &text) }), pressed };
        let bot = Arc::new(Bot { id, members: vec![Arc::new(member)] });
        let after = self.read(chat::last_seq).await?;
        self.take_arrivals(&bot, Channel::Local, vec![arrival]).await.into_iter().collect::<Result<()>>()?;
        Ok(LocalReceipt { session: self.read(move |tx| sessions::active(tx, id, &key)).await?, after })
    }

    /// Stores Telegram's updates, and tells of each whether that is done.
    pub(super) async fn take_updates(self: &Arc<Self>, bot: &Arc<Bot>, updates: Vec<Update>) -> Vec<Result<()>> {
        let callbacks: Vec<_> = updates.iter().map(|update| update.callback.clone()).collect();
        let arrival = |Update { id, content, .. }| match content {
            Content::Message(message) => {
                Arrival::Message { key: Some(id.to_string()), message: message.into(), pressed: None }
            }
            Content::Press(message) => Arrival::Message {
                key: Some(id.to_string()),
                pressed: Some(message.text.clone()),
                message: message.into(),
            },
            Content::Moved { from, to } => Arrival::Moved { from, to },
            Content::Other => Arrival::Nothing,
        };
        let results = self.take_arrivals(bot, Channel::Telegram, updates.into_iter().map(arrival).collect()).await;
        for callback in
            callbacks.into_iter().zip(&results).filter_map(|(callback, stored)| callback.filter(|_| stored.is_ok()))
        {
            let (tenant, api) = (self.keep_open(), Api::new(self, &bot.members[0].spec));
            // It only stops the button's spinner and is void within seconds, so it has no place in the outbox.
            tokio::spawn(async move {
                api.telegram(&tenant, "answerCallbackQuery", &json!({ "callback_query_id": callback })).await
            });
        }
        results
    }

    /// Stores what has arrived, in order and with one wait for the disk, and tells of each whether that is done.
    pub(super) async fn take_arrivals(
        self: &Arc<Self>,
        bot: &Arc<Bot>,
        channel: Channel,
        arrivals: Vec<Arrival>,
    ) -> Vec<Result<()>> {
        let limits = &self.record().limits;
        let limits = SessionRequest {
            key: String::new(),
            ttl_ms: 0,
            max_active: limits.max_active_sessions,
            max_waiting: limits.max_waiting_sessions,
            max_held: self.admission.queue_depth(limits) as u64,
        };
        let desk = Arc::new(Desk { bot: bot.clone(), channel, limits, refused: Mutex::default() });
        let mut pending = Vec::new();
        for arrival in arrivals {
            self.telemetry.event(bot.id, bot.members[0].spec.type_name());
            let admitted = self.admission.admit(&self.record().limits, false).await;
            let (desk, refusal) = (desk.clone(), admitted.as_ref().err().cloned());
            pending.push((self.database().write(move |tx| desk.take(tx, arrival, refusal)), admitted));
        }
        let mut results = Vec::new();
        for (stored, admitted) in pending {
            let stored = stored.await.map_err(Fault::from);
            if admitted.is_ok() && stored != Ok(true) {
                self.admission.refund();
            }
            results.push(stored.map(drop));
        }
        results
    }
}

/// The writer's side of one batch.
struct Desk {
    bot: Arc<Bot>,
    channel: Channel,
    limits: SessionRequest,
    /// Chats with a message that has to come again, which their later ones must not overtake.
    refused: Mutex<HashMap<String, Fault>>,
}

impl Desk {
    /// Tells whether it may add a run.
    fn take(&self, tx: &mut Tx, arrival: Arrival, refusal: Option<Fault>) -> runnel_storage::Result<bool> {
        let (key, message, pressed) = match arrival {
            Arrival::Message { key, message, pressed } => (key, message, pressed),
            Arrival::Moved { from, to } => return chat::move_chat(tx, self.bot.id, &from, &to).map(|()| false),
            Arrival::Nothing => return Ok(false),
        };
        let Some(incoming) = self.route(tx, *message, pressed)? else { return Ok(false) };
        let (chat, mut refused) = (incoming.chat.clone(), self.refused.lock());
        if let Some(fault) = refused.get(&chat) {
            return Err(fault.clone().into());
        }
        let stored = chat::receive(tx, key.as_deref(), incoming, &self.limits, refusal);
        if let Err(Error::Refused(fault)) = &stored {
            refused.insert(chat, fault.clone());
        }
        stored
    }

    /// Gives `None` for a message that none of the bot's triggers would do anything with.
    fn route(
        &self,
        tx: &mut Tx,
        mut message: Message,
        pressed: Option<String>,
    ) -> runnel_storage::Result<Option<Incoming>> {
        let (members, chat, mut offered_by) = (&self.bot.members, message.key(), None);
        if let Some(data) = pressed {
            let triggers: Vec<_> = members.iter().map(|member| member.trigger.id).collect();
            match chat::offered(tx, &triggers, &chat, &data)? {
                Some((at, button)) => (message, offered_by) = (message.with_button(button), Some(at)),
                // WhatsApp vouches for the buttons of templates, which are not sent from here.
                None if message.button.is_some() => {}
                None => return Ok(None),
            }
        }
        if let Some(addressee) = message.command().and_then(|command| command.addressee)
            && chat::registration(tx, self.bot.id)?.username.is_some_and(|name| !name.eq_ignore_ascii_case(addressee))
        {
            return Ok(None);
        }
        let specs: Vec<_> = members.iter().map(|member| &member.spec).collect();
        let route = protocol::route(&specs, &message, offered_by);
        let listener = |(at, member): (usize, &Arc<ChatTrigger>)| {
            let (ChatTrigger { trigger, spec }, cancels) = (&**member, route.cancels.contains(&at));
            let ignored = message.edited && matches!(&spec.service, ChatService::Telegram(telegram) if !telegram.edits);
            let plain =
                |text| replies::Message { text, format: Format::Plain, buttons: Vec::new(), attachments: Vec::new() };
            Listener {
                trigger: trigger.id,
                flow: trigger.flow.clone(),
                tag: trigger.spec.tag.clone(),
                ttl_ms: spec.ttl_ms,
                debounce_ms: spec.debounce_ms,
                answers: route.answers.contains(&at) && !ignored,
                starts: route.starts == Some(at) && !ignored,
                cancels,
                cancel_reply: spec
                    .cancel_reply
                    .clone()
                    .filter(|_| cancels)
                    .map(|text| protocol::outgoing(self.channel, None, &plain(text))),
            }
        };
        let listeners: Vec<_> = members.iter().enumerate().map(listener).collect();
        let Some(hearer) = listeners.iter().find(|listener| listener.answers || listener.starts || listener.cancels)
        else {
            return Ok(None);
        };
        if let Some(file) = &mut message.file {
            file.url = Some(format!("{FILE_URL}{}/{}", hearer.trigger, file.id));
        }
        let event = message.event(specs[0].type_name(), tx.now());
        Ok(Some(Incoming { bot: self.bot.id, channel: self.channel, chat, event, listeners }))
    }
}
