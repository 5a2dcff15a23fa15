//! Sends replies from the outbox.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use runnel_channels::chat::{ApiError, Client, Part, RateLimit, Recovery, service_for, service_of};
use runnel_storage::Tx;
use runnel_storage::chat::{self, OutboxPart};
use runnel_storage::outbox::Message;
use runnel_storage::quota::exempt;
use runnel_types::chat::{Channel, Receipt, Status};
use runnel_types::{Code, Fault, Timestamp, json};
use serde_json::{Value, json};

use super::io::{TenantIo, endpoint};
use crate::Tenant;
use crate::outbox::{Attempt, Disposition, Rate, RateLimits, Sender, backoff};

/// How long a reply is retried. After a day it is of no use, and some services would refuse it.
const GIVE_UP_AFTER_MS: Timestamp = 24 * 3_600_000;
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

pub(crate) struct ChatSender;

impl Sender for ChatSender {
    fn rate_limits(&self, message: &Message) -> RateLimits {
        // The group of a chat message is `{channel}:{bot}`, and its order key is the chat.
        let service = message.group.split(':').next().and_then(Channel::parse).and_then(service_for);
        let limits = service.map(|service| service.rate_limits(message.order_key.as_deref().unwrap_or_default()));
        let rate = |RateLimit { every, burst }| Rate { every, burst };
        RateLimits { key: limits.map(|limits| rate(limits.chat)), group: limits.map(|limits| rate(limits.bot)) }
    }

    fn send<'a>(&'a self, tenant: &'a Arc<Tenant>, message: &'a Message) -> BoxFuture<'a, Attempt> {
        Box::pin(async move {
            let Ok(stored) = json::from_stored::<OutboxPart>(&message.payload) else {
                return Attempt { disposition: Disposition::Failed, report: Value::Null };
            };
            let sent = deliver(tenant, &stored).await;
            // A bot that has a connection gets its problems from there, and any other bot gets them from sending.
            if service_for(stored.channel).is_some_and(|service| service.connector().is_none())
                && let Some(bot) = tenant.bots.find(|member| member.trigger.id == stored.trigger)
            {
                let fault = sent.as_ref().err().map(|error| error.fault.clone());
                tenant.bots.set_problem(
                    tenant.name(),
                    &bot,
                    fault.filter(|fault| fault.is_any(&[Code::CHAT_TOKEN_REFUSED, Code::EGRESS_DENIED])),
                );
            }
            let ApiError { fault, recovery } = match sent {
                Ok(id) => return Attempt { disposition: Disposition::Delivered, report: json!({ "id": id }) },
                Err(error) => error,
            };
            let verdict = retry_verdict(&recovery, message.attempt, tenant.now() - message.created_at);
            if verdict == Disposition::Failed {
                let execution = stored.execution;
                tracing::warn!(tenant = tenant.name(), %execution, %fault, "a chat message was not sent");
            }
            Attempt { disposition: verdict, report: json!({ "error": fault }) }
        })
    }

    fn record_attempt(
        &self,
        tx: &mut Tx,
        message: &Message,
        Attempt { disposition: verdict, report }: &Attempt,
    ) -> runnel_storage::Result<()> {
        let Ok(stored) = json::from_stored::<OutboxPart>(&message.payload) else { return Ok(()) };
        let status = match verdict {
            Disposition::Delivered if stored.last => Status::Sent,
            Disposition::Delivered | Disposition::Retry { .. } => Status::Queued,
            Disposition::Failed => Status::Failed,
        };
        let (service_id, error) =
            (report["id"].as_str().map(str::to_owned), serde_json::from_value(report["error"].clone()).ok());
        chat::record_receipt(tx, Receipt { message: Some(stored.message), service_id, status, error })
    }
}

fn retry_verdict(recovery: &Recovery, attempt: u32, age_ms: Timestamp) -> Disposition {
    let (after, pause_group) = match *recovery {
        _ if age_ms > GIVE_UP_AFTER_MS => return Disposition::Failed,
        Recovery::GiveUp | Recovery::Moved(_) => return Disposition::Failed,
        Recovery::Retry => (backoff(attempt, FIRST_PAUSE, LONGEST_PAUSE), false),
        Recovery::SlowDown { after: Some(after), whole_bot } => {
            (after.min(Duration::from_millis(GIVE_UP_AFTER_MS as u64)), whole_bot)
        }
        // The pauses are 1, 4, 16 seconds and so on, which is what Meta asks for.
        Recovery::SlowDown { after: None, whole_bot } => {
            (backoff(attempt.saturating_mul(2) - 1, FIRST_PAUSE, LONGEST_PAUSE), whole_bot)
        }
    };
    Disposition::Retry { after, pause_group }
}

/// Sends one part, and returns the id under which the service will report its delivery, if it does so.
async fn deliver(tenant: &Arc<Tenant>, stored: &OutboxPart) -> Result<Option<String>, ApiError> {
    let member = tenant.catalogue.current().chats.get(&stored.trigger).cloned();
    let Some(member) = member.filter(|member| member.spec.channel() == stored.channel) else {
        return Err(ApiError::from(Fault::new(
            Code::TRIGGER_NOT_FOUND,
            "the trigger that the chat came through has been deleted",
        )));
    };
    let (spec, service) = (&member.spec, service_of(&member.spec));
    let client = Client { host: &TenantIo(tenant), endpoint: &endpoint(tenant, spec) };
    let part = Part { request: &stored.part, chat: &stored.chat, message: stored.message };
    match service.send_part(client, spec, part).await {
        Err(ApiError { recovery: Recovery::Moved(to), .. }) => {
            if let Some(bot) = tenant.bots.find(|member| member.trigger.id == stored.trigger) {
                let (from, to) = (stored.chat.clone(), to.clone());
                tenant.write(exempt(move |tx| chat::move_chat(tx, bot.id, &from, &to))).await?;
            }
            service.send_part(client, spec, Part { chat: &to, ..part }).await
        }
        sent => sent,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_is_tried_for_a_day_unless_its_refusal_is_final() {
        let pause = |recovery, attempt, age_ms| match retry_verdict(&recovery, attempt, age_ms) {
            Disposition::Retry { after, .. } => Some(after.as_secs()),
            _ => None,
        };
        let slow_down = |after| Recovery::SlowDown { after, whole_bot: false };
        assert_eq!(pause(slow_down(Some(Duration::from_secs(900))), 1, 0), Some(900));
        assert!(matches!(pause(slow_down(None), 3, 0), Some(16..=20)));
        assert!(matches!(pause(Recovery::Retry, 500, GIVE_UP_AFTER_MS), Some(240..=300)));
        assert_eq!(pause(Recovery::Retry, 500, GIVE_UP_AFTER_MS + 1), None);
        assert_eq!(pause(Recovery::GiveUp, 1, 0), None);
    }
}
