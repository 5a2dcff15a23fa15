//! Triggers as the API shows, changes and tests them.

use std::sync::Arc;

use runnel_channels::{chat, schedule, webhook};
use runnel_control::Limits;
use runnel_flow::{Diagnostic, Schedule, ScheduleSpec, TriggerKind, TriggerSpec, WebhookSpec};
use runnel_storage::journal::{Audience, Start};
use runnel_storage::sessions::SessionRequest;
use runnel_storage::triggers::{self, Trigger};
use runnel_storage::{Tx, secrets};
use runnel_types::{Code, Fault, Timestamp};
use serde_json::Value;
use ulid::Ulid;

use super::check_quota;
use crate::chat::Bots;
use crate::driver::dry_run;
use crate::webhook::secret_not_set;
use crate::{DryRun, Host, Refusals, Result, Tenant};

/// Enough of a schedule's coming ticks to see whether it means what was intended.
const NEXT_TIMES: usize = 3;

/// A trigger with what follows from its settings.
#[derive(Debug)]
pub struct TriggerInfo {
    /// The trigger.
    pub trigger: Trigger,
    /// Whether it is switched on and its version is not archived.
    pub enabled: bool,
    /// Why it starts no runs even when switched on.
    pub obstacle: Option<Fault>,
    /// Where a webhook is called.
    pub url: Option<String>,
    /// When a schedule ticks next.
    pub next_times: Vec<Timestamp>,
    /// The requests that it has turned away.
    pub refusals: Refusals,
}

/// The beginnings of a tenant's webhook URLs.
pub(super) struct Urls {
    host: Arc<Host>,
    tenant: String,
    bots: Arc<Bots>,
}

impl Urls {
    pub(super) fn describe_all(&self, tx: &mut Tx, flow: Option<&str>) -> runnel_storage::Result<Vec<TriggerInfo>> {
        triggers::list(tx, flow)?.into_iter().map(|trigger| self.describe(tx, trigger)).collect()
    }

    fn describe(&self, tx: &mut Tx, trigger: Trigger) -> runnel_storage::Result<TriggerInfo> {
        let problem = match &trigger.spec.kind {
            TriggerKind::Chat(spec) => self.bots.problem(tx, trigger.id, spec)?,
            _ => missing_secret(tx, &trigger)?,
        };
        let obstacle = triggers::obstacle(tx, &trigger)?.or(problem);
        let enabled = trigger.enabled && obstacle.as_ref().is_none_or(|fault| fault.code != Code::DEPLOYMENT_ARCHIVED);
        let (url, next_times) = match &trigger.spec.kind {
            TriggerKind::Webhook(hook) => {
                let address =
                    hook.path.as_ref().map_or_else(|| trigger.id.to_string(), |path| format!("{}/{path}", self.tenant));
                (Some(format!("{}/t/{address}", self.host.config.public_url)), Vec::new())
            }
            TriggerKind::Chat(spec) => {
                (self.host.config.bots.callback_url(&self.host.config.public_url, trigger.id, spec), Vec::new())
            }
            TriggerKind::Table(_) => (None, Vec::new()),
            TriggerKind::Schedule(spec) => (None, if enabled { next_times(spec, tx.now()) } else { Vec::new() }),
        };
        Ok(TriggerInfo { refusals: self.host.refusals.of(trigger.id), trigger, enabled, obstacle, url, next_times })
    }
}

fn missing_secret(tx: &mut Tx, trigger: &Trigger) -> runnel_storage::Result<Option<Fault>> {
    let TriggerKind::Webhook(WebhookSpec { verify: Some(verify), .. }) = &trigger.spec.kind else { return Ok(None) };
    let is_set = secrets::list(tx)?.iter().any(|secret| verify.secrets.contains(&secret.name));
    Ok(verify.secrets.first().filter(|_| !is_set).map(|name| secret_not_set(name)))
}

fn next_times(spec: &ScheduleSpec, now: Timestamp) -> Vec<Timestamp> {
    let Ok(schedule) = Schedule::new(spec) else { return Vec::new() };
    std::iter::successors(schedule.next_after(now), |last| schedule.next_after(*last)).take(NEXT_TIMES).collect()
}

/// Makes a change to triggers, and refuses it if it leaves too many or two on one path.
pub(super) fn changing_triggers<T>(
    tx: &mut Tx,
    limits: &Limits,
    change: impl FnOnce(&mut Tx) -> runnel_storage::Result<T>,
) -> runnel_storage::Result<T> {
    let active = |all: &[Trigger]| all.iter().filter(|trigger| trigger.enabled).count() as u64;
    let before = active(&triggers::list(tx, None)?);
    let output = change(tx)?;
    let after = triggers::list(tx, None)?;
    triggers::check_paths(&after)?;
    triggers::check_bots(&after)?;
    check_quota("max_triggers", limits.max_triggers, before, active(&after), "delete or disable a trigger")?;
    Ok(output)
}

fn parse(name: &str, config: &Value) -> Result<TriggerSpec> {
    TriggerSpec::from_json(name, config)
        .map_err(|diagnostics| Diagnostic::to_fault(Code::INVALID_TRIGGER, &diagnostics))
}

impl Tenant {
    /// Lists the triggers of one flow or of all.
    pub async fn triggers(&self, flow: Option<String>) -> Result<Vec<TriggerInfo>> {
        let urls = self.urls();
        self.read(move |tx| urls.describe_all(tx, flow.as_deref())).await
    }

    /// Adds a trigger to a flow. `config` is spelled as in a flow file.
    pub async fn create_trigger(self: &Arc<Self>, flow: String, name: &str, config: &Value) -> Result<TriggerInfo> {
        let spec = parse(name, config)?;
        self.change_trigger(move |tx| triggers::create(tx, &flow, &spec)).await
    }

    /// Sets the keys of a trigger that `patch` names; null removes one.
    pub async fn update_trigger(self: &Arc<Self>, id: Ulid, patch: Value) -> Result<TriggerInfo> {
        let Value::Object(patch) = patch else {
            return Err(Fault::new(
                Code::VALIDATION_ERROR,
                "a trigger is changed by an object, such as `{\"tag\": \"production\"}`",
            ));
        };
        self.change_trigger(move |tx| {
            let old = triggers::get(tx, id)?.spec;
            let mut config = old.to_json();
            if let Value::Object(config) = &mut config {
                config.extend(patch);
                config.retain(|_, value| !value.is_null());
            }
            triggers::update(tx, id, parse(&old.name, &config)?)
        })
        .await
    }

    /// Switches a trigger on or off.
    pub async fn enable_trigger(self: &Arc<Self>, id: Ulid, enabled: bool) -> Result<TriggerInfo> {
        self.change_trigger(move |tx| triggers::set_enabled(tx, id, enabled)).await
    }

    /// Runs a trigger's flow without storing or sending anything. `input` is a webhook's JSON body or the text of
    /// a chat message, a new row, or replaces a schedule's payload.
    pub async fn test_trigger(self: &Arc<Self>, id: Ulid, input: Option<Value>, tag: Option<&str>) -> Result<DryRun> {
        let trigger = self.read(move |tx| triggers::get(tx, id)).await?;
        let binding = self.binding(&trigger.flow, tag.unwrap_or(&trigger.spec.tag)).await?;
        let (now, limits) = (self.now(), self.host.limits());
        let mut chat_session = None;
        let event = match trigger.spec.kind {
            TriggerKind::Chat(spec) => {
                let text = input.as_ref().and_then(|input| input.as_str().or(input["text"].as_str()));
                let message = chat::Message::typed("test", text.unwrap_or("/start"));
                chat_session = Some(SessionRequest::unlimited(message.key(), spec.ttl_ms));
                message.event(spec.type_name(), now)
            }
            TriggerKind::Table(spec) => runnel_storage::reactions::sample_event(
                &spec.table,
                input.unwrap_or_else(|| serde_json::json!({})),
                now,
            ),
            TriggerKind::Webhook(_) => {
                let request = webhook::Request::json(&input.unwrap_or_else(|| Value::Object(Default::default())));
                webhook::event("webhook", &request, now, limits.data.max_json_depth)?
            }
            TriggerKind::Schedule(spec) => {
                schedule::event(&ScheduleSpec { payload: input.unwrap_or(spec.payload), ..spec }, now)
            }
        };
        let session =
            self.catalog().hook(id).map(|hook| self.session_request(&hook, &event, now)).transpose()?.flatten();
        let start = Start {
            trigger_id: Some(id),
            audience: Audience::Caller,
            ..binding.start(self.new_id(now), now, Arc::new(event))
        };
        let test = async {
            let _slot = self.host.scheduler.acquire(self.id()).await;
            Ok(dry_run(self, start, session.or(chat_session)).await?)
        };
        tokio::time::timeout(limits.sync_timeout, test).await.unwrap_or_else(|_| {
            let seconds = limits.sync_timeout.as_secs();
            Err(Fault::new(
                Code::EXECUTION_TIMEOUT,
                format!("the dry run did not end within {seconds} s; test with less data"),
            ))
        })
    }

    pub(super) fn urls(&self) -> Urls {
        Urls { host: self.host.clone(), tenant: self.name().to_owned(), bots: self.bots.clone() }
    }

    async fn change_trigger(
        self: &Arc<Self>,
        change: impl FnOnce(&mut Tx) -> runnel_storage::Result<Trigger> + Send + 'static,
    ) -> Result<TriggerInfo> {
        let (record, urls) = (self.record(), self.urls());
        self.configure(move |tx| {
            changing_triggers(tx, &record.limits, change).and_then(|trigger| urls.describe(tx, trigger))
        })
        .await
    }
}
