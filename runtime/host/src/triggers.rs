//! Triggers as the API shows, changes and tests them.

use std::sync::Arc;

use runnel_channels::{chat, schedule, webhook};
use runnel_control::Limits;
use runnel_flow::{Schedule, ScheduleSpec, TriggerKind, WebhookSpec};
use runnel_storage::sessions::SessionRequest;
use runnel_storage::triggers::{self, Trigger};
use runnel_storage::{Tx, secrets};
use runnel_types::{Code, Fault, Timestamp};
use serde_json::Value;

use crate::chat::Bots;
use crate::quota::check_quota;
use crate::refusals::Refusals;
use crate::webhook::secret_not_set;
use crate::{Host, Result, Tenant, intake};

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

/// Works out the URLs, the next ticks and the problems of a tenant's triggers, within a transaction.
pub(crate) struct Describer {
    host: Arc<Host>,
    tenant: String,
    bots: Arc<Bots>,
}

impl Describer {
    pub(crate) fn new(tenant: &Tenant) -> Self {
        Self { host: tenant.host.clone(), tenant: tenant.name().to_owned(), bots: tenant.bots.clone() }
    }

    pub(crate) fn describe_all(&self, tx: &mut Tx, flow: Option<&str>) -> runnel_storage::Result<Vec<TriggerInfo>> {
        triggers::list(tx, flow)?.into_iter().map(|trigger| self.describe(tx, trigger)).collect()
    }

    pub(crate) fn describe(&self, tx: &mut Tx, trigger: Trigger) -> runnel_storage::Result<TriggerInfo> {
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
pub(crate) fn with_checks<T>(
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

/// Makes up an event such as the trigger would give, and the session that it would belong to.
pub(crate) fn sample_event(
    tenant: &Tenant,
    trigger: Trigger,
    input: Option<Value>,
    now: Timestamp,
) -> Result<(Value, Option<SessionRequest>)> {
    let mut chat_session = None;
    let event = match trigger.spec.kind {
        TriggerKind::Chat(spec) => {
            let text = input.as_ref().and_then(|input| input.as_str().or(input["text"].as_str()));
            let message = chat::Message::typed("test", text.unwrap_or("/start"));
            chat_session = Some(SessionRequest::unlimited(message.key(), spec.ttl_ms));
            message.event(spec.type_name(), now)
        }
        TriggerKind::Table(spec) => {
            runnel_storage::reactions::sample_event(&spec.table, input.unwrap_or_else(|| serde_json::json!({})), now)
        }
        TriggerKind::Webhook(_) => {
            let request = webhook::Request::json(&input.unwrap_or_else(|| Value::Object(Default::default())));
            webhook::event("webhook", &request, now, tenant.host.limits().data.max_json_depth)?
        }
        TriggerKind::Schedule(spec) => {
            schedule::event(&ScheduleSpec { payload: input.unwrap_or(spec.payload), ..spec }, now)
        }
    };
    let session = tenant
        .catalogue
        .current()
        .webhook(trigger.id)
        .map(|hook| intake::session_request(tenant, &hook, &event, now))
        .transpose()?
        .flatten();
    Ok((event, session.or(chat_session)))
}
