//! What the chat services post to `/tg/{id}` and `/wa/{id}`.
//!
//! Both deliver again whatever gets no 2xx, and Telegram holds up the chat meanwhile. So an authentic request is
//! refused only if it can be taken later.

use std::sync::Arc;

use http::Method;
use runnel_channels::telegram::{SECRET_HEADER, Update};
use runnel_channels::webhook::Request;
use runnel_channels::whatsapp::{self, Batch};
use runnel_flow::{ChatService, WhatsappSpec};
use runnel_storage::chat;
use runnel_types::chat::Channel;
use runnel_types::{Code, Fault, json};
use subtle::ConstantTimeEq;
use ulid::Ulid;

use super::bots::ChatTrigger;
use super::intake::Arrival;
use crate::webhook::secret_not_set;
use crate::{BodyPermit, Host, Result, Tenant};

impl Host {
    /// Takes a request to the callback URL of a trigger of type `kind`, and gives the body of the answer.
    /// `read` is called once the trigger is found, and charges the body to the share as it arrives.
    pub async fn chat_callback<F: Future<Output = Result<(Request, BodyPermit)>>>(
        self: &Arc<Self>,
        kind: &str,
        id: &str,
        read: impl FnOnce(BodyPermit) -> F,
    ) -> Result<String> {
        self.check_ready()?;
        let unknown = || {
            Fault::new(
                Code::ROUTE_NOT_FOUND,
                format!("no {kind} trigger is at this URL; `runnel trigger list` shows the URLs"),
            )
        };
        let id = Ulid::from_string(id).map_err(|_| unknown())?;
        let tenant = self.tenant(self.control().route(id).ok_or_else(unknown)?).await?;
        let member = tenant
            .catalogue
            .current()
            .chats
            .get(&id)
            .filter(|member| member.spec.type_name() == kind)
            .cloned()
            .ok_or_else(unknown)?;
        let (request, _share) = read(tenant.admission.body_permit()).await?;
        let answer = match &member.spec.service {
            ChatService::Telegram(_) => tenant.telegram_callback(id, request).await.map(|()| String::new()),
            ChatService::Whatsapp(spec) => tenant.whatsapp_callback(&member, spec, request).await,
        };
        answer.inspect_err(|fault| crate::refusals::record(&tenant, &member.trigger, fault))
    }
}

impl Tenant {
    async fn telegram_callback(self: &Arc<Self>, trigger: Ulid, request: Request) -> Result<()> {
        let bot = self.bots.find(|member| member.trigger.id == trigger).ok_or_else(|| switched_off(trigger))?;
        let given = request.headers.get(SECRET_HEADER).map_or(&[][..], |value| value.as_bytes());
        if !bool::from(given.ct_eq(self.webhook_secret(bot.id).as_bytes())) {
            return Err(Fault::new(
                Code::UNAUTHENTICATED,
                "the request lacks the secret token that Telegram was given for this webhook",
            ));
        }
        let read = |host: &Host, request: &mut Request| {
            Ok(json::parse(&request.body, host.limits().data.max_json_depth).ok().as_ref().and_then(Update::read))
        };
        let (update, _) = self.host.with_body(request, read).await?;
        self.take_updates(&bot, update.into_iter().collect()).await.into_iter().collect()
    }

    async fn whatsapp_callback(
        self: &Arc<Self>,
        member: &ChatTrigger,
        spec: &WhatsappSpec,
        request: Request,
    ) -> Result<String> {
        let secret = |name: &str| {
            self.catalogue
                .secret_value(name)
                .ok_or_else(|| Fault { code: Code::UNAVAILABLE.into(), ..secret_not_set(name) })
        };
        if request.method != Method::POST {
            let refused =
                || Fault::new(Code::PERMISSION_DENIED, "this is no handshake with the trigger's `verify_token`");
            return whatsapp::challenge(&request, &secret(&spec.verify_token)?).ok_or_else(refused);
        }
        let app_secret = secret(&spec.app_secret)?;
        let read = move |host: &Host, request: &mut Request| {
            if !whatsapp::is_signed(request, &app_secret) {
                return Err(Fault::new(
                    Code::UNAUTHENTICATED,
                    "X-Hub-Signature-256 is not the body's signature with the trigger's `app_secret`",
                ));
            }
            Ok(whatsapp::batches(&json::parse(&request.body, host.limits().data.max_json_depth).unwrap_or_default()))
        };
        let mut outcome = Ok(String::new());
        for Batch { phone_number_id, messages, receipts } in self.host.with_body(request, read).await?.0 {
            // An app has one callback URL for all of its numbers.
            let bot = self.bots.find(|other| {
                matches!(&other.spec.service, ChatService::Whatsapp(other) if other.phone_number_id == phone_number_id && other.app_secret == spec.app_secret)
            });
            if !receipts.is_empty() {
                self.write(|tx| receipts.into_iter().try_for_each(|receipt| chat::note_receipt(tx, receipt))).await?;
            }
            let Some(bot) = bot else {
                if phone_number_id == spec.phone_number_id && !messages.is_empty() {
                    outcome = Err(switched_off(member.trigger.id));
                } else if !messages.is_empty() {
                    let message = format!(
                        "messages came for the number {phone_number_id}, which is no enabled trigger's `phone_number_id`"
                    );
                    crate::refusals::record(self, &member.trigger, &Fault::new(Code::TRIGGER_NOT_FOUND, message));
                }
                continue;
            };
            let arrivals = messages.into_iter().map(|message| Arrival::Message {
                key: Some(message.id.clone()),
                pressed: message.button.as_ref().map(|button| button.value.clone()),
                message: message.into(),
            });
            let results = self.take_arrivals(&bot, Channel::Whatsapp, arrivals.collect()).await;
            outcome = results.into_iter().collect::<Result<()>>().and(outcome);
        }
        outcome
    }
}

fn switched_off(trigger: Ulid) -> Fault {
    Fault::new(
        Code::TRIGGER_DISABLED,
        format!("trigger {trigger} is switched off or has no token; `runnel trigger list` tells which"),
    )
}
