//! Implements `runnel:node/call`, with which a node schedules and cancels HTTP requests in the outbox.

use runnel_flow::Retry;
use runnel_storage::calls::{Cancel, Due, GetOrigin, Request, Spec, Submit};
use runnel_types::Fault;
use url::Url;

use super::wit::call as wit;
use super::{HostResult, Permission};
use crate::store_data::HostState;

impl wit::Host for HostState {
    async fn schedule(
        &mut self,
        name: String,
        request: wit::Request,
        due: wit::Due,
        options: wit::Options,
    ) -> HostResult<String> {
        let wit::Request { method, url, headers, body } = request;
        self.require_host(&url)?;
        let texts = headers.iter().map(|(_, value)| value).chain([&url]).chain(&body);
        texts.into_iter().try_for_each(|text| self.check_placeholders(text.as_bytes()))?;
        let wit::Options { tags, retry, timeout_ms, idempotency_key } = options;
        let call = self.current_call()?;
        // Only the placeholders are kept. The values are looked up when the request leaves.
        let mut secrets: Vec<_> =
            call.run.secrets().into_iter().map(|secret| (secret.name, secret.placeholder)).collect();
        secrets.dedup();
        let trace = call.run.trace_headers(&call.step);
        let header = |wanted: &str| trace.iter().find(|(name, _)| *name == wanted).map(|(_, value)| value.clone());
        let spec = Spec {
            name,
            request: Request { method, url, headers, body },
            tags,
            retry: retry
                .map(|given| Retry::with_defaults(given.attempts, given.backoff_ms, given.max_backoff_ms, given.on)),
            timeout_ms,
            secret_tags: if secrets.is_empty() { Vec::new() } else { call.run.secret_tags() },
            secrets,
            granted: call.grants.as_ref().map(|grants| grants.call.clone()),
            delivery: None,
            correlation_id: Some(call.run.execution_id().to_owned()),
            traceparent: header("traceparent"),
            tracestate: header("tracestate"),
        };
        let due = match due {
            wit::Due::After(delay) => Due::After(delay),
            wit::Due::At(time) => Due::At(time),
        };
        Ok(self.perform(Submit { spec, due, idempotency_key }).await?.id.to_string())
    }

    async fn cancel(&mut self, id: String) -> HostResult<bool> {
        if self.current_call()?.grants.is_some() {
            let origin = self.perform(GetOrigin { id: id.clone() }).await?;
            self.require_host(&origin)?;
        }
        self.perform(Cancel { id }).await
    }
}

impl HostState {
    /// Checks that the node may call the URL's host. Text that is not a URL passes this check, and is refused as
    /// invalid when the call is stored.
    fn require_host(&self, url: &str) -> Result<(), Fault> {
        Url::parse(url).map_or(Ok(()), |url| self.require(Permission::Call(&url)))
    }
}
