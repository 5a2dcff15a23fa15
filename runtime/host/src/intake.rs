//! From a webhook's request to a run, and back to an answer.

use std::sync::Arc;

use runnel_channels::webhook::{self, Request};
use runnel_flow::{Expression, Fault, Timestamp};
use runnel_storage::journal::{Audience, Start};
use runnel_storage::replies::Response;
use runnel_storage::requests::{self, Incoming};
use runnel_storage::sessions::SessionRequest;
use runnel_storage::waits::{self, Delivery, LinkState};
use runnel_storage::{Journal, executions};
use serde_json::{Value, json};
use ulid::Ulid;

use crate::links::Token;
use crate::scheduler::Admitted;
use crate::tenant::{Caller, Hook};
use crate::{Answer, Host, Result, Tenant, driver};

/// Keys are indexed and kept for days; no sender's ids are longer.
const MAX_KEY_BYTES: usize = 512;

impl Host {
    /// Takes a request to `/t/{route}`, where the route is `{id}` or `{tenant}/{path}`, with an optional `:tag`.
    pub async fn webhook(self: &Arc<Self>, route: &str, request: Request) -> Result<Answer> {
        self.check_ready()?;
        let (address, tag) = route.rsplit_once(':').map_or((route, None), |(address, tag)| (address, Some(tag)));
        let address = address.trim_end_matches('/');
        let unknown = || Fault::new("ROUTE_NOT_FOUND", format!("no webhook is at /t/{address}; `runnel trigger list` shows the URLs"));
        let (tenant, hook) = match address.split_once('/') {
            Some((name, path)) => {
                let tenant = self.tenant(self.control().tenant(name).ok_or_else(unknown)?.id).await?;
                let hook = tenant.catalog().hook_at(path);
                (tenant, hook)
            }
            None => {
                let id = Ulid::from_string(address).map_err(|_| unknown())?;
                let tenant = self.tenant(self.control().route(id).ok_or_else(unknown)?).await?;
                let hook = tenant.catalog().hook(id);
                (tenant, hook)
            }
        };
        tenant.webhook(&*hook.ok_or_else(unknown)?, tag, request).await
    }

    /// Uses a resume link, and names its run.
    pub async fn resume_link(self: &Arc<Self>, token: &str, request: Request) -> Result<(Ulid, Delivery)> {
        let (tenant, Token { execution, place, .. }) = self.open_link(token).await?;
        let input = webhook::event("resume", &request, tenant.now(), self.limits().data.max_json_depth)?;
        Ok((execution, tenant.write(move |tx| waits::answer_link(tx, execution, &place, input)).await?))
    }

    /// Looks at a resume link without using it, and names its run.
    pub async fn resume_link_state(self: &Arc<Self>, token: &str) -> Result<(Ulid, LinkState)> {
        let (tenant, Token { execution, place, .. }) = self.open_link(token).await?;
        Ok((execution, tenant.read(move |tx| waits::link_state(tx, execution, &place)).await?))
    }

    async fn open_link(self: &Arc<Self>, token: &str) -> Result<(Arc<Tenant>, Token)> {
        let unknown = || Fault::new("RESUME_LINK_NOT_FOUND", "this is no resume link; check that it was copied whole");
        let token = Token::parse(token).filter(|token| self.control().tenant_by_id(token.tenant).is_some()).ok_or_else(unknown)?;
        let tenant = self.tenant(token.tenant).await?;
        if tenant.link_key.vouches_for(&token) { Ok((tenant, token)) } else { Err(unknown()) }
    }
}

impl Tenant {
    async fn webhook(self: &Arc<Self>, hook: &Hook, tag: Option<&str>, request: Request) -> Result<Answer> {
        let tag = hook.check(request.method.as_str(), tag)?;
        let binding = self.binding(&hook.trigger.flow, tag).await?;
        let now = self.now();
        let event = webhook::event("webhook", &request, now, self.host.limits().data.max_json_depth)?;
        let dedupe_key = match hook.dedupe.as_ref().map(|dedupe| key("dedupe", dedupe, &event, now)).transpose()?.flatten() {
            None => idempotency_key(&request)?,
            key => key,
        };
        drop(request);
        let session = self.session_request(hook, &event, now)?;
        let recorded = dedupe_key.is_some() || session.is_some();
        let audience = match (hook.spec.sync, recorded) {
            (false, _) => Audience::Nobody,
            (true, false) => Audience::Caller,
            (true, true) => Audience::Recorded,
        };
        let start = Start { trigger_id: Some(hook.trigger.id), audience, ..binding.start(self.new_id(now), now, Arc::new(event)) };
        if recorded { self.take_recorded(start, dedupe_key, session).await } else { self.take(start).await }
    }

    /// Starts a run straight from memory if there is room, so that a synchronous one waits for one commit only.
    async fn take(self: &Arc<Self>, start: Start) -> Result<Answer> {
        let admitted = self.admit(true).await?;
        let id = start.id;
        let caller = (start.audience == Audience::Caller).then(|| self.callers.expect(id));
        match admitted {
            Admitted::Now(slot) => {
                let journal = Journal::begin(self.database(), Arc::new(start));
                driver::spawn_new(self.clone(), journal.clone(), slot);
                if caller.is_none() {
                    journal.durable().await?;
                }
            }
            Admitted::Later(_place) => self.write(move |tx| executions::create(tx, start, Vec::new())).await?,
        }
        match caller {
            Some(caller) => self.answer(caller, id).await,
            None => Ok(Answer { execution: id, response: Response::accepted(id) }),
        }
    }

    /// Lets the database decide whether the event is a repeat, an answer to a waiting run, or a new run.
    async fn take_recorded(self: &Arc<Self>, start: Start, dedupe_key: Option<String>, session: Option<SessionRequest>) -> Result<Answer> {
        let admitted = self.admit(false).await;
        let incoming = Incoming { start, dedupe_key, session, refusal: admitted.as_ref().err().cloned() };
        let callers = self.callers.clone();
        let stored = self.write(move |tx| {
            let accepted = requests::accept(tx, incoming)?;
            // Done by the writer, so that the answer cannot come first.
            Ok((callers.expect(accepted.request), accepted))
        });
        let stored = stored.await;
        if admitted.is_ok() && !stored.as_ref().is_ok_and(|(_, accepted)| accepted.adds_run) {
            self.refund();
        }
        drop(admitted);
        let (caller, accepted) = stored?;
        match accepted.response {
            Some(response) => Ok(Answer { execution: accepted.execution, response }),
            None => self.answer(caller, accepted.request).await,
        }
    }

    async fn answer(&self, caller: Caller, request: Ulid) -> Result<Answer> {
        if let Ok(answer) = tokio::time::timeout(self.host.limits().sync_timeout, caller.answer()).await {
            return answer;
        }
        // Going through the writer makes sure that the run is durable before it is called accepted.
        let execution = self.write(move |tx| executions::summary(tx, request)).await?.id;
        Ok(Answer { execution, response: Response::accepted(execution) })
    }

    pub(crate) fn session_request(&self, hook: &Hook, event: &Value, now: Timestamp) -> Result<Option<SessionRequest>> {
        let (Some(expression), Some(spec)) = (&hook.session_key, &hook.spec.session) else { return Ok(None) };
        let Some(key) = key("session.key", expression, event, now)? else {
            let message = format!("the trigger's `session.key` ({}) is empty for this request; send the field that it reads", spec.key);
            return Err(Fault::new("SESSION_KEY_MISSING", message));
        };
        let limits = &self.record().limits;
        Ok(Some(SessionRequest {
            key,
            ttl_ms: spec.ttl_ms,
            max_active: limits.max_active_sessions,
            max_waiting: limits.max_waiting_sessions,
            max_held: self.queue_depth(limits) as u64,
        }))
    }
}

fn key(setting: &str, expression: &Expression, event: &Value, now: Timestamp) -> Result<Option<String>> {
    let in_setting = |fault: Fault| Fault { message: format!("the trigger's `{setting}`: {}", fault.message), ..fault };
    match expression.eval(&[("trigger", event)], now).map_err(in_setting)? {
        Value::Null => Ok(None),
        Value::String(text) => bounded(setting, text),
        other => bounded(setting, other.to_string()),
    }
}

fn idempotency_key(request: &Request) -> Result<Option<String>> {
    // Escaped rather than decoded, so that different bytes never become the same key.
    request.headers.get("idempotency-key").map_or(Ok(None), |key| bounded("Idempotency-Key", key.as_bytes().escape_ascii().to_string()))
}

fn bounded(what: &str, key: String) -> Result<Option<String>> {
    if key.len() > MAX_KEY_BYTES {
        let message = format!("`{what}` is {} bytes long, and the limit is {MAX_KEY_BYTES}; use a shorter key", key.len());
        return Err(Fault::new("VALIDATION_ERROR", message).with_details(json!({ "max_bytes": MAX_KEY_BYTES })));
    }
    Ok(Some(key).filter(|key| !key.is_empty()))
}
