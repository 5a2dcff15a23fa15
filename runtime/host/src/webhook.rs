//! A webhook that a URL leads to, and all that a request must pass before it is an event.

use std::net::IpAddr;
use std::sync::Arc;

use http::HeaderMap;
use runnel_channels::webhook::{self, Request, origin, verify};
use runnel_flow::{VerifySpec, WebhookSpec};
use runnel_types::{Code, Fault};
use serde_json::Value;
use ulid::Ulid;

use crate::host::interrupted;
use crate::tenant::Hook;
use crate::{Answer, Host, Result, Share, Tenant};

/// Checking and parsing a longer body would hold up the other requests on an async thread.
const INLINE_BODY_BYTES: usize = 64 << 10;

/// The webhook at a URL.
pub struct Webhook {
    tenant: Arc<Tenant>,
    hook: Arc<Hook>,
    tag: Option<String>,
}

impl Host {
    /// Finds the webhook at `/t/{route}`, where the route is `{id}` or `{tenant}/{path}`, with an optional `:tag`.
    pub async fn find_webhook(self: &Arc<Self>, route: &str) -> Result<Webhook> {
        self.check_ready()?;
        let (address, tag) = route.rsplit_once(':').map_or((route, None), |(address, tag)| (address, Some(tag)));
        let address = address.trim_end_matches('/');
        let unknown = || {
            Fault::new(
                Code::ROUTE_NOT_FOUND,
                format!("no webhook is at /t/{address}; `runnel trigger list` shows the URLs"),
            )
        };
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
        Ok(Webhook { tenant, hook: hook.ok_or_else(unknown)?, tag: tag.map(str::to_owned) })
    }

    /// Gives a request from within this process to the webhook at `/t/{route}`.
    pub async fn webhook(self: &Arc<Self>, route: &str, request: Request) -> Result<Answer> {
        let hook = self.find_webhook(route).await?;
        hook.take(request, hook.body_share()).await
    }

    /// Does work on a request's body, on another thread if there may be much of it.
    pub(crate) async fn with_body<T: Send + 'static>(
        self: &Arc<Self>,
        mut request: Request,
        work: impl FnOnce(&Self, &mut Request) -> Result<T> + Send + 'static,
    ) -> Result<(T, HeaderMap)> {
        let is_small = request.body.len() <= INLINE_BODY_BYTES && !request.is_compressed();
        let host = self.clone();
        let work = move || work(&host, &mut request).map(|output| (output, request.headers));
        if is_small { work() } else { tokio::task::spawn_blocking(work).await.map_err(interrupted)? }
    }

    /// The `trigger` of a request, with `kind` as its `type`.
    pub(crate) fn event(&self, kind: &str, request: &mut Request, share: &mut Share) -> Result<Value> {
        request.decompress(self.limits().max_body_bytes, |unpacked| share.grow_to(unpacked))?;
        share.grow_to(request.body.len())?;
        webhook::event(kind, request, self.now(), self.limits().data.max_json_depth)
    }
}

impl Webhook {
    /// Its settings.
    pub fn spec(&self) -> &WebhookSpec {
        &self.hook.spec
    }

    /// Refuses a sender that `allowed_ips` does not hold.
    pub fn check_sender(&self, peer: IpAddr, headers: &HeaderMap, trusted_proxies: &[ipnet::IpNet]) -> Result<()> {
        origin::check_address(&self.hook.spec.allowed_ips, peer, headers, trusted_proxies)
    }

    /// An empty share of the budget for large bodies.
    pub fn body_share(&self) -> Share {
        self.tenant.body_share()
    }

    /// Counts a request.
    pub fn note_event(&self) {
        self.tenant.telemetry.event(self.hook.trigger.id, "webhook");
    }

    /// Counts and logs a refusal.
    pub fn note_refusal(&self, fault: &Fault) {
        self.tenant.note_refusal(&self.hook.trigger, fault);
    }

    /// Checks a request, starts its run, and gives the answer.
    pub async fn take(&self, request: Request, mut share: Share) -> Result<Answer> {
        let Self { tenant, hook, tag } = self;
        let tag = hook.check(request.method.as_str(), tag.as_deref())?;
        let proof =
            hook.spec.verify.as_ref().map(|spec| self.secrets(spec).map(|secrets| (spec.scheme.clone(), secrets)));
        let proof = proof.transpose()?;
        let read = move |host: &Host, request: &mut Request| {
            if let Some((scheme, secrets)) = &proof {
                verify::verify(scheme, secrets, request, host.now())?;
            }
            let mut event = host.event("webhook", request, &mut share)?;
            if let Some((scheme, _)) = &proof {
                event["headers"][verify::signature_header(scheme, &request.headers)] = webhook::REDACTED.into();
            }
            Ok((event, share))
        };
        let ((event, share), headers) = tenant.host.with_body(request, read).await?;
        if let Some(response) =
            hook.spec.verify.as_ref().and_then(|spec| verify::handshake(&spec.scheme, &event["body"]))
        {
            return Ok(Answer { execution: None, response });
        }
        let answer = tenant.take_event(hook, tag, event, headers).await?;
        if let Some(execution) = answer.execution.filter(|_| !share.is_empty()) {
            tenant.keep_share(execution, share);
        }
        Ok(answer)
    }

    /// A rotation is over once the old secret is deleted, so one that is not set is passed over.
    fn secrets(&self, spec: &VerifySpec) -> Result<Vec<String>> {
        let values: Vec<_> = spec.secrets.iter().filter_map(|name| self.tenant.secret(name)).collect();
        match spec.secrets.first() {
            Some(name) if values.is_empty() => Err(secret_not_set(name)),
            _ => Ok(values),
        }
    }
}

pub(crate) fn secret_not_set(name: &str) -> Fault {
    let message = format!("this trigger needs the secret `{name}`; set it with `runnel secret set {name}`");
    Fault::new(Code::TRIGGER_SECRET_MISSING, message)
}
