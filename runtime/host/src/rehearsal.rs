//! A whole host on a virtual clock, for flow tests. Time passes only when it is told to, from one timer to the next.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use runnel_channels::schedule;
use runnel_channels::webhook::Request;
use runnel_control::DEFAULT_TENANT;
use runnel_flow::{ScheduleSpec, TriggerKind};
use runnel_storage::journal::Start;
use runnel_storage::tags::LATEST;
use runnel_storage::triggers::{self, Trigger};
use runnel_storage::{Tx, executions, outbox, timers};
use runnel_types::replies::Response;
use runnel_types::{Code, Fault, Timestamp, did_you_mean};

use crate::outbox::Dispatcher;
use crate::{Answer, Host, HostConfig, Result, Tenant, TenantHandle, intake};

/// How often to look whether the runs have come to rest.
const POLL: Duration = Duration::from_millis(1);

/// A host with one tenant, whose bots connect to nothing.
pub struct Rehearsal {
    tenant: TenantHandle,
    time: Arc<AtomicI64>,
    /// How long the caller of a synchronous webhook waits, by the virtual clock.
    patience_ms: Timestamp,
}

impl Rehearsal {
    /// Starts a host whose clock stands at `now`.
    pub async fn start(mut config: HostConfig, now: Timestamp) -> Result<Self> {
        let (time, patience_ms) = (Arc::new(AtomicI64::new(now)), config.limits.sync_timeout.as_millis() as Timestamp);
        (config.limits.tenant_idle, config.limits.sync_timeout) = (Duration::MAX, Duration::MAX);
        config.limits.history_age = Duration::MAX;
        let record = config.control.tenant(DEFAULT_TENANT);
        let record = record.ok_or_else(|| Fault::new(Code::TENANT_NOT_FOUND, "there is no tenant `default`"))?;
        let clock = time.clone();
        let host = Host::with_clock(config, Arc::new(move || clock.load(Ordering::SeqCst)), None);
        Ok(Self { tenant: host.tenant(record.id).await?, time, patience_ms })
    }

    /// Acts in the tenant as a key with this name and these roles.
    pub fn access(&self, name: &str, roles: Vec<String>) -> crate::api::Access {
        let key = runnel_control::Principal { name: name.into(), roles, tenant: None };
        crate::api::Access::in_process(self.tenant.host.clone(), key)
    }

    /// The tenant.
    pub fn tenant(&self) -> &Arc<Tenant> {
        &self.tenant
    }

    /// Calls a webhook as a sender that has proved who it is, or fires a schedule with the body as its payload.
    /// `name` may be left out if the flow has only one of either. Without `method`, the webhook's first is used.
    pub async fn send(
        &self,
        flow: &str,
        name: Option<&str>,
        method: Option<&str>,
        mut request: Request,
    ) -> Result<Option<Response>> {
        let (tenant, trigger) = (&self.tenant, self.trigger(flow, name).await?);
        let Some(hook) = tenant.catalogue.current().webhook(trigger.id) else {
            return self.tick(trigger, request).await.map(|()| None);
        };
        let method = method.or(hook.spec.methods.first().map(String::as_str)).unwrap_or("POST");
        hook.check(method, None)?;
        request.method = method.parse().unwrap_or_default();
        let event = tenant.host.event("webhook", &mut request, &mut tenant.admission.body_permit())?;
        let mut answer = pin!(intake::accept_event(tenant, &hook, LATEST, event, request.headers));
        tokio::select! {
            answer = &mut answer => return Ok(Some(answer?.response)),
            passed = self.keep_caller_waiting() => passed?,
        }
        Ok(Some(answer.await?.response))
    }

    /// Lets time pass while a caller waits, as it does through the pauses of a retry, until the caller is told 202.
    async fn keep_caller_waiting(&self) -> Result<()> {
        let until = self.tenant.now() + self.patience_ms;
        loop {
            tokio::time::sleep(POLL).await;
            if self.tenant.runs.waiters.any().is_none() {
                continue;
            }
            let next = self.settle().await?;
            let Some(request) = self.tenant.runs.waiters.any() else { continue };
            self.set_time(next.min(until));
            if next > until {
                let answer = Answer { execution: Some(request), response: Response::accepted(request) };
                self.tenant.runs.waiters.answer(request, Ok(answer));
                return Ok(());
            }
        }
    }

    async fn trigger(&self, flow: &str, name: Option<&str>) -> Result<Trigger> {
        let of_flow = flow.to_owned();
        let mut all = self.tenant.read(move |tx| triggers::list(tx, Some(&of_flow))).await?;
        all.retain(|trigger| matches!(trigger.spec.kind, TriggerKind::Webhook(_) | TriggerKind::Schedule(_)));
        let names: Vec<_> = all.iter().map(|trigger| trigger.spec.name.as_str()).collect();
        let why = match name.map(|name| (name, names.iter().position(|known| *known == name))) {
            Some((_, Some(position))) => return Ok(all.remove(position)),
            None if names.len() == 1 => return Ok(all.remove(0)),
            _ if names.is_empty() => "no webhook and no schedule".to_owned(),
            None => format!("several triggers; give `trigger` one of {}", names.join(", ")),
            Some((name, None)) => match did_you_mean(name, names.iter().copied()) {
                Some(meant) => format!("no webhook or schedule `{name}`; did you mean `{meant}`?"),
                None => format!("no webhook or schedule `{name}`, only {}", names.join(", ")),
            },
        };
        Err(Fault::new(Code::TRIGGER_NOT_FOUND, format!("flow `{flow}` has {why}")))
    }

    async fn tick(&self, trigger: Trigger, mut request: Request) -> Result<()> {
        let (tenant, now) = (&self.tenant, self.tenant.now());
        let TriggerKind::Schedule(spec) = trigger.spec.kind else { return Ok(()) };
        let given = (!request.body.is_empty())
            .then(|| tenant.host.event("schedule", &mut request, &mut tenant.admission.body_permit()))
            .transpose()?;
        let payload = given.map_or(spec.payload.clone(), |mut event| event["body"].take());
        let event = Arc::new(schedule::event(&ScheduleSpec { payload, ..spec }, now));
        let start = tenant.catalogue.binding(&trigger.flow, LATEST).await?.start(tenant.runs.new_id(now), now, event);
        tenant
            .write(move |tx| executions::create(tx, Start { trigger_id: Some(trigger.id), ..start }, Vec::new()))
            .await
    }

    /// Moves the clock on. Each timer on the way fires at its own time, and what it sets off comes to rest.
    pub async fn advance(&self, milliseconds: i64) -> Result<()> {
        let until = self.tenant.now() + milliseconds;
        loop {
            let next = self.settle().await?;
            if self.tenant.now() == until {
                return Ok(());
            }
            self.set_time(next.min(until));
        }
    }

    fn set_time(&self, time: Timestamp) {
        self.time.store(time, Ordering::SeqCst);
        self.tenant.maintenance.on_timer_set(Timestamp::MIN);
        Dispatcher::wake(&self.tenant);
    }

    /// Waits until nothing more happens without time passing, and tells when something next would.
    pub async fn settle(&self) -> Result<Timestamp> {
        let (tenant, scheduler) = (&self.tenant, &self.tenant.host.scheduler);
        loop {
            let (was_idle, pause) = (scheduler.is_idle(), tenant.outbox.pauses(tenant.now()).into_values().min());
            // Going through the writer puts this after all that the runs did before they left the scheduler.
            let rest = tenant.write(move |tx| {
                let next = timers::next_due(tx)?.into_iter().chain(pause).min().unwrap_or(Timestamp::MAX);
                let sends = if pause.is_some() { outbox::any_sending(tx)? } else { outbox::any_due(tx)? };
                let is_busy = sends || next <= tx.now() || executions::any_runnable(tx)?;
                Ok((!is_busy).then_some(next))
            });
            if let (true, Some(next)) = (was_idle, rest.await?) {
                // Whoever was to be answered by that commit has been, once a later one is through.
                return tenant.write(move |_| Ok(next)).await;
            }
            tokio::time::sleep(POLL).await;
        }
    }

    /// Cancels whatever still runs, and closes the database.
    pub async fn stop(self) {
        let cancel = |tx: &mut Tx| {
            executions::runnable(tx)?.into_iter().try_for_each(|id| executions::cancel(tx, id, "test").map(drop))
        };
        // A run that outlives this ends with its database.
        let _ = self.tenant.write(cancel).await;
        self.tenant.host.shutdown(Duration::from_secs(1)).await;
    }
}
