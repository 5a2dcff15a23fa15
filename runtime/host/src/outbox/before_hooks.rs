//! Calls `before` webhooks. A write waits for the answer, so these requests are neither stored nor retried.

use std::sync::{Arc, OnceLock, Weak};

use futures_util::{StreamExt, TryStreamExt, stream};
use runnel_storage::calls::Spec;
use runnel_storage::reactions::HookClient;
use runnel_types::{Code, Fault};
use serde_json::{Value, json};
use ulid::Ulid;

use super::calls::send_once;
use crate::{Result, Tenant};

/// How many requests are in flight at once for a write of many rows.
const MAX_CONCURRENT: usize = 8;

/// Makes the function through which the database calls the webhooks. `tenant` is filled in later, because the database
/// is opened before the tenant exists.
pub(crate) fn client(tenant: Arc<OnceLock<Weak<Tenant>>>) -> HookClient {
    Arc::new(move |requests| {
        let tenant = tenant.get().and_then(Weak::upgrade);
        Box::pin(async move { call_all(&*tenant.ok_or(runnel_storage::Error::Closed)?, requests).await })
    })
}

/// Succeeds if every request is answered with a 2xx status.
async fn call_all(tenant: &Tenant, requests: Vec<Spec>) -> Result<()> {
    stream::iter(requests).map(|request| call(tenant, request)).buffered(MAX_CONCURRENT).try_collect().await
}

async fn call(tenant: &Tenant, request: Spec) -> Result<()> {
    let outcome = request.outcome(&send_once(tenant, Ulid::nil(), &request).await, 0);
    let Some(error) = outcome.error else { return Ok(()) };
    let name = &request.name;
    let Some(status @ 400..500) = outcome.status.filter(|status| !matches!(status, 408 | 429)) else {
        let message = format!("nothing was written, since webhook `{name}` gave no verdict: {}", error.message);
        return Err(
            Fault::new(Code::WEBHOOK_FAILED, message).with_details(json!({ "webhook": name, "cause": error.code }))
        );
    };
    let answer: Value = outcome.body.parse().unwrap_or_default();
    let given = [&answer["message"], &answer["error"]["message"], &answer["error"]].into_iter().find_map(Value::as_str);
    let reason = match given.unwrap_or(outcome.body.trim()) {
        "" => format!("status {status}"),
        reason => reason.to_owned(),
    };
    let details = json!([{ "field": null, "rule": "webhook", "webhook": name, "message": reason }]);
    Err(Fault::new(Code::VALIDATION_FAILED, format!("webhook `{name}` refused the change: {reason}"))
        .with_details(details))
}
