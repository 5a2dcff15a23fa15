//! Passes a request to a callback URL on to the chat service of its trigger.

use std::sync::Arc;

use runnel_channels::chat::service_of;
use runnel_channels::webhook::Request;
use runnel_flow::TriggerSettings;
use runnel_types::{Code, Fault};
use ulid::Ulid;

use super::io::TenantIo;
use crate::{BodyPermit, Host, Result};

impl Host {
    /// Handles a request to the callback URL of a trigger of type `kind`, and returns the response body.
    /// `read` is called once the trigger is found, and charges the body to the permit as it arrives.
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
        let (request, _permit) = read(tenant.admission.body_permit()).await?;
        let answer = service_of(&member.spec).callback(&TenantIo(&tenant), id, &member.spec, request).await;
        answer.inspect_err(|fault| crate::refusals::record(&tenant, &member.trigger, fault))
    }
}
