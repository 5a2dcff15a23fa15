//! Sends replies from the outbox.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use runnel_channels::chat::{Refusal, Remedy};
use runnel_channels::{telegram, whatsapp};
use runnel_flow::ChatService;
use runnel_storage::Tx;
use runnel_storage::chat::{self, Parcel};
use runnel_storage::outbox::Message;
use runnel_types::chat::{Channel, Receipt, Status};
use runnel_types::{Code, Fault, Timestamp, json};
use serde_json::{Value, json};

use super::api::{Api, refusal, request};
use crate::Tenant;
use crate::outbox::{Attempt, Pacing, Rate, Sender, Verdict, backoff};

/// After a day a reply is of no use, and WhatsApp would refuse it.
const GIVE_UP_AFTER_MS: Timestamp = 24 * 3_600_000;
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

pub(crate) struct ChatSender;

impl Sender for ChatSender {
    /// A little under the rates that the services publish.
    fn pacing(&self, message: &Message) -> Pacing {
        let rate = |millis, burst| Some(Rate { every: Duration::from_millis(millis), burst });
        if message.group.starts_with(Channel::Whatsapp.as_str()) {
            return Pacing { key: rate(6000, 40), group: rate(13, 1) };
        }
        let is_group = message.order_key.as_ref().is_some_and(|chat| chat.starts_with('-'));
        Pacing { key: rate(if is_group { 3100 } else { 1000 }, 1), group: rate(35, 1) }
    }

    fn send<'a>(&'a self, tenant: &'a Arc<Tenant>, message: &'a Message) -> BoxFuture<'a, Attempt> {
        Box::pin(async move {
            let Ok(parcel) = json::from_stored::<Parcel>(&message.payload) else {
                return Attempt { verdict: Verdict::Failed, report: Value::Null };
            };
            let sent = deliver(tenant, &parcel).await;
            // A Telegram bot's own task knows better whether it works.
            if let Some(bot) =
                tenant.bots.find(|member| parcel.channel == Channel::Whatsapp && member.trigger.id == parcel.trigger)
            {
                let fault = sent.as_ref().err().map(|refusal| refusal.fault.clone());
                tenant.note_bot(
                    &bot,
                    fault.filter(|fault| fault.is_any(&[Code::CHAT_TOKEN_REFUSED, Code::EGRESS_DENIED])),
                );
            }
            let Refusal { fault, remedy } = match sent {
                Ok(id) => return Attempt { verdict: Verdict::Delivered, report: json!({ "id": id }) },
                Err(refusal) => refusal,
            };
            let verdict = judge(&remedy, message.attempt, tenant.now() - message.created_at);
            if verdict == Verdict::Failed {
                tracing::warn!(tenant = tenant.name(), execution = %parcel.execution, %fault, "a chat message was not sent");
            }
            Attempt { verdict, report: json!({ "error": fault }) }
        })
    }

    fn settle(
        &self,
        tx: &mut Tx,
        message: &Message,
        Attempt { verdict, report }: &Attempt,
    ) -> runnel_storage::Result<()> {
        let Ok(parcel) = json::from_stored::<Parcel>(&message.payload) else { return Ok(()) };
        let status = match verdict {
            Verdict::Delivered if parcel.last => Status::Sent,
            Verdict::Delivered | Verdict::Retry { .. } => Status::Queued,
            Verdict::Failed => Status::Failed,
        };
        let (service_id, error) =
            (report["id"].as_str().map(str::to_owned), serde_json::from_value(report["error"].clone()).ok());
        chat::note_receipt(tx, Receipt { message: Some(parcel.message), service_id, status, error })
    }
}

fn judge(remedy: &Remedy, attempt: u32, age_ms: Timestamp) -> Verdict {
    let (after, pause_group) = match *remedy {
        _ if age_ms > GIVE_UP_AFTER_MS => return Verdict::Failed,
        Remedy::None | Remedy::Moved(_) => return Verdict::Failed,
        Remedy::Retry => (backoff(attempt, FIRST_PAUSE, LONGEST_PAUSE), false),
        Remedy::SlowDown { after: Some(after), whole_bot } => {
            (after.min(Duration::from_millis(GIVE_UP_AFTER_MS as u64)), whole_bot)
        }
        // 1, 4, 16 seconds and so on, as Meta asks.
        Remedy::SlowDown { after: None, whole_bot } => {
            (backoff(attempt.saturating_mul(2) - 1, FIRST_PAUSE, LONGEST_PAUSE), whole_bot)
        }
    };
    Verdict::Retry { after, pause_group }
}

/// Gives the id under which the service will report on the message, if it does so.
async fn deliver(tenant: &Tenant, parcel: &Parcel) -> Result<Option<String>, Refusal> {
    let member = tenant.catalogue.current().chats.get(&parcel.trigger).cloned();
    let Some(member) = member.filter(|member| member.spec.type_name() == parcel.channel.as_str()) else {
        return Err(refusal(Fault::new(
            Code::TRIGGER_NOT_FOUND,
            "the trigger that the chat came through has been deleted",
        )));
    };
    let api = Api::new(tenant, &member.spec);
    if let ChatService::Whatsapp(spec) = &member.spec.service {
        let body = whatsapp::address(parcel.part.clone(), &parcel.chat, &parcel.message.to_string());
        let sent = api
            .whatsapp(tenant, &format!("{}/{}/messages", spec.api_version, spec.phone_number_id), Some(&body))
            .await?;
        return Ok(sent["messages"][0]["id"].as_str().map(str::to_owned));
    }
    match call_telegram(tenant, &api, &parcel.part, &parcel.chat).await {
        Err(Refusal { remedy: Remedy::Moved(to), .. }) => {
            if let Some(bot) = tenant.bots.find(|member| member.trigger.id == parcel.trigger) {
                let (from, to) = (parcel.chat.clone(), to.clone());
                tenant.write(move |tx| chat::move_chat(tx, bot.id, &from, &to)).await.map_err(refusal)?;
            }
            call_telegram(tenant, &api, &parcel.part, &to).await
        }
        sent => sent,
    }
    .map(|_| None)
}

async fn call_telegram(tenant: &Tenant, api: &Api, part: &Value, chat: &str) -> Result<Value, Refusal> {
    let corrupt =
        |error| refusal(Fault::new(Code::DATA_CORRUPT, format!("the stored message cannot be read: {error}")));
    let mut call: telegram::Call = serde_json::from_value(part.clone()).map_err(corrupt)?;
    telegram::address(&mut call, chat);
    let (Some(name), Some(url)) = (&call.upload_as, call.params["document"].as_str()) else {
        return api.telegram(tenant, &call.method, &call.params).await;
    };
    let file =
        tenant.send(request(url, None)?, &[], None).await.map_err(|fault| Refusal { fault, remedy: Remedy::None })?;
    if file.status != 200 {
        return Err(refusal(Fault::new(
            Code::HTTP_STATUS,
            format!("the source of `{name}` answered {}; check its URL", file.status),
        )));
    }
    let (content_type, body) = telegram::multipart(&call.params, name, &file.body);
    api.telegram_with(tenant, &call.method, &content_type, body).await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_is_tried_for_a_day_unless_its_refusal_is_final() {
        let pause = |remedy, attempt, age_ms| match judge(&remedy, attempt, age_ms) {
            Verdict::Retry { after, .. } => Some(after.as_secs()),
            _ => None,
        };
        let slow_down = |after| Remedy::SlowDown { after, whole_bot: false };
        assert_eq!(pause(slow_down(Some(Duration::from_secs(900))), 1, 0), Some(900));
        assert!(matches!(pause(slow_down(None), 3, 0), Some(16..=20)));
        assert!(matches!(pause(Remedy::Retry, 500, GIVE_UP_AFTER_MS), Some(240..=300)));
        assert_eq!(pause(Remedy::Retry, 500, GIVE_UP_AFTER_MS + 1), None);
        assert_eq!(pause(Remedy::None, 1, 0), None);
    }
}
