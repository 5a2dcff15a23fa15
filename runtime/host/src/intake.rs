//! From a webhook's event to a run, and back to an answer.

use std::sync::Arc;

use http::HeaderMap;
use runnel_channels::webhook::{Request, verify};
use runnel_expr::Expression;
use runnel_storage::journal::{Audience, Start};
use runnel_storage::requests::{self, Incoming};
use runnel_storage::sessions::SessionRequest;
use runnel_storage::waits::{self, Delivery, LinkState};
use runnel_storage::{Journal, executions};
use runnel_types::replies::Response;
use runnel_types::{Code, Fault, Timestamp};
use serde_json::{Value, json};
use ulid::Ulid;

use crate::links::Token;
use crate::scheduler::Admitted;
use crate::tenant::{Caller, Hook};
use crate::{Answer, Host, Result, Tenant, driver};

/// Keys are indexed and kept for days; no sender's ids are longer.
const MAX_KEY_BYTES: usize = 512;

impl Host {
    /// Uses a resume link, and names its run.
    pub async fn resume_link(self: &Arc<Self>, token: &str, request: Request) -> Result<(Ulid, Delivery)> {
        let (tenant, Token { execution, place, .. }) = self.open_link(token).await?;
        let mut share = tenant.body_share();
        let read = move |host: &Host, request: &mut Request| Ok((host.event("resume", request, &mut share)?, share));
        let ((input, _share), _) = self.with_body(request, read).await?;
        Ok((execution, tenant.write(move |tx| waits::answer_link(tx, execution, &place, input)).await?))
    }

    /// Looks at a resume link without using it, and names its run.
    pub async fn resume_link_state(self: &Arc<Self>, token: &str) -> Result<(Ulid, LinkState)> {
        let (tenant, Token { execution, place, .. }) = self.open_link(token).await?;
        Ok((execution, tenant.read(move |tx| waits::link_state(tx, execution, &place)).await?))
    }

    async fn open_link(self: &Arc<Self>, token: &str) -> Result<(Arc<Tenant>, Token)> {
        let unknown =
            || Fault::new(Code::RESUME_LINK_NOT_FOUND, "this is no resume link; check that it was copied whole");
        let token = Token::parse(token).ok_or_else(unknown)?;
        let tenant = self.tenant(self.control().addressee(token.tenant).ok_or_else(unknown)?).await?;
        if tenant.link_key.vouches_for(&token) { Ok((tenant, token)) } else { Err(unknown()) }
    }
}

impl Tenant {
    pub(crate) async fn take_event(
        self: &Arc<Self>,
        hook: &Hook,
        tag: &str,
        event: Value,
        headers: HeaderMap,
    ) -> Result<Answer> {
        let binding = self.binding(&hook.trigger.flow, tag).await?;
        let now = self.now();
        self.tag_rates.admit(&binding, now)?;
        let dedupe_key = dedupe_key(hook, &event, &headers, now)?;
        // The headers share the connection's read buffer, which can be used again once they are gone.
        drop(headers);
        let session = self.session_request(hook, &event, now)?;
        let recorded = dedupe_key.is_some() || session.is_some();
        let audience = match (hook.spec.sync, recorded) {
            (false, _) => Audience::Nobody,
            (true, false) => Audience::Caller,
            (true, true) => Audience::Recorded,
        };
        let start = Start {
            trigger_id: Some(hook.trigger.id),
            audience,
            ..binding.start(self.new_id(now), now, Arc::new(event))
        };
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
            None => Ok(Answer { execution: Some(id), response: Response::accepted(id) }),
        }
    }

    /// Lets the database decide whether the event is a repeat, an answer to a waiting run, or a new run.
    async fn take_recorded(
        self: &Arc<Self>,
        start: Start,
        dedupe_key: Option<String>,
        session: Option<SessionRequest>,
    ) -> Result<Answer> {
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
            Some(response) => Ok(Answer { execution: Some(accepted.execution), response }),
            None => self.answer(caller, accepted.request).await,
        }
    }

    async fn answer(&self, caller: Caller, request: Ulid) -> Result<Answer> {
        if let Ok(answer) = tokio::time::timeout(self.host.limits().sync_timeout, caller.answer()).await {
            return answer;
        }
        // Going through the writer makes sure that the run is durable before it is called accepted.
        let execution = self.write(move |tx| executions::summary(tx, request)).await?.id;
        Ok(Answer { execution: Some(execution), response: Response::accepted(execution) })
    }

    pub(crate) fn session_request(&self, hook: &Hook, event: &Value, now: Timestamp) -> Result<Option<SessionRequest>> {
        let (Some(expression), Some(spec)) = (&hook.session_key, &hook.spec.session) else { return Ok(None) };
        let Some(key) = key("session.key", expression, event, now)? else {
            let message = format!(
                "the trigger's `session.key` ({}) is empty for this request; send the field that it reads",
                spec.key
            );
            return Err(Fault::new(Code::SESSION_KEY_MISSING, message));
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

/// What tells a repeat: the trigger's `dedupe`, else its sender's delivery id, else the `Idempotency-Key`.
fn dedupe_key(hook: &Hook, event: &Value, headers: &HeaderMap, now: Timestamp) -> Result<Option<String>> {
    if let Some(key) = hook.dedupe.as_ref().map(|dedupe| key("dedupe", dedupe, event, now)).transpose()?.flatten() {
        return Ok(Some(key));
    }
    let verify = hook.spec.verify.as_ref().filter(|_| hook.dedupe.is_none());
    if let Some(id) = verify.and_then(|spec| verify::delivery_id(&spec.scheme, headers, &event["body"])) {
        return bounded("the delivery id", id.to_owned());
    }
    // Escaped rather than decoded, so that different bytes never become the same key.
    headers
        .get("idempotency-key")
        .map_or(Ok(None), |key| bounded("Idempotency-Key", key.as_bytes().escape_ascii().to_string()))
}

fn bounded(what: &str, key: String) -> Result<Option<String>> {
    if key.len() > MAX_KEY_BYTES {
        let message =
            format!("`{what}` is {} bytes long, and the limit is {MAX_KEY_BYTES}; use a shorter key", key.len());
        return Err(Fault::new(Code::VALIDATION_ERROR, message).with_details(json!({ "max_bytes": MAX_KEY_BYTES })));
    }
    Ok(Some(key).filter(|key| !key.is_empty()))
}
