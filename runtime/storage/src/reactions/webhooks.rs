//! Turns a row's change into the requests of its table's webhooks.

use std::collections::HashMap;
use std::sync::Arc;

use runnel_expr::Expression;
use runnel_flow::{Reference, RowAction, RowWebhook, fill_references};
use runnel_types::{Code, Fault};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::before_hooks;
use super::rows::RowEvent;
use crate::calls::{self, Delivery, Request, Spec};
use crate::error::refuse;
use crate::{Error, Result, Tx, env};

/// The cache of conditions is emptied when it has this many, since those of changed webhooks are never used again.
const MAX_CONDITIONS: usize = 1024;

/// The cache of compiled `when` conditions, by their source text.
#[derive(Default)]
struct Conditions(HashMap<String, Arc<Expression>>);

/// Makes the request of each webhook that matches the change. A webhook is part of its table's definition, like a rule,
/// so the write is refused if its request cannot be built.
pub(super) fn fire(tx: &mut Tx, change: &RowEvent, event: &str) -> Result<()> {
    for webhook in change.table.features().webhooks.iter().filter(|webhook| webhook.enabled) {
        let named = |error| with_webhook_name(error, webhook, change);
        let when = webhook.changes.when.as_deref().map(|source| condition(tx, source)).transpose().map_err(named)?;
        if !change.matches(tx, &webhook.changes, when.as_deref())?.map_err(|fault| named(fault.into()))? {
            continue;
        }
        let request = request_for(tx, webhook, change, event).map_err(named)?;
        if webhook.before {
            let digest = json!([change.table.name, webhook.name, webhook.to_json(), change.action, change.data["old"]]);
            before_hooks::require(tx, Sha256::digest(digest.to_string()).into(), request)?;
        } else {
            calls::store(tx, &request, tx.now(), None).map_err(named)?;
        }
    }
    Ok(())
}

fn with_webhook_name(error: Error, webhook: &RowWebhook, change: &RowEvent) -> Error {
    let Error::Refused(fault) = error else { return error };
    let message = format!("webhook `{}` of table `{}`: {}", webhook.name, change.table.name, fault.message);
    Fault::new(Code::WEBHOOK_FAILED, message).with_details(json!({ "webhook": webhook.name })).into()
}

fn request_for(tx: &mut Tx, webhook: &RowWebhook, change: &RowEvent, event: &str) -> Result<Spec> {
    let (message_id, row_id) = (tx.new_id(), change.data["row_id"].as_str().unwrap_or_default().to_owned());
    let mut spec = Spec {
        name: webhook.name.clone(),
        tags: vec![webhook.name.clone(), row_id.clone()],
        retry: webhook.retry.clone(),
        timeout_ms: Some(webhook.timeout_ms),
        delivery: Some(Delivery {
            table: change.table.name.clone(),
            row_id,
            message_id,
            signing_secret: webhook.secret.clone(),
        }),
        ..Spec::default()
    };
    let mut headers = Vec::new();
    if !webhook.headers.iter().any(|(name, _)| name == "content-type") {
        headers.push(("content-type".to_owned(), "application/json".to_owned()));
    }
    for (name, value) in &webhook.headers {
        headers.push((name.clone(), fill(tx, value, &mut spec)?));
    }
    let url = fill(tx, &webhook.url, &mut spec)?;
    let kind = match webhook.before {
        true => format!("row.before_{}", change.data["action"].as_str().unwrap_or_default()),
        false => event.to_owned(),
    };
    let body = json!({
        "type": kind,
        "timestamp": calls::format_time(tx.now()),
        "data": data(webhook, change),
    });
    spec.request = Request { method: webhook.method.clone(), url, headers, body: Some(body.to_string()) };
    Ok(spec)
}

/// Makes the `data` of a request's body. A new row gets its id and its times only when it is stored, so a `before`
/// webhook is not shown the provisional ones.
fn data(webhook: &RowWebhook, change: &RowEvent) -> Value {
    let mut data = change.data.clone();
    if webhook.before && change.action == RowAction::Create {
        data["row_id"] = Value::Null;
        if let Some(row) = data["row"].as_object_mut() {
            row.retain(|name, _| !matches!(name.as_str(), "_id" | "_created_at" | "_updated_at"));
        }
    }
    data
}

fn condition(tx: &mut Tx, source: &str) -> Result<Arc<Expression>> {
    let known = &mut tx.cache::<Conditions>().0;
    if let Some(compiled) = known.get(source) {
        return Ok(compiled.clone());
    }
    let compiled = Arc::new(Expression::compile(source)?);
    if known.len() >= MAX_CONDITIONS {
        known.clear();
    }
    known.insert(source.to_owned(), compiled.clone());
    Ok(compiled)
}

/// Replaces references in `text`: an environment variable by its value, and a secret by a placeholder.
fn fill(tx: &mut Tx, text: &str, spec: &mut Spec) -> Result<String> {
    fill_references(text, |reference| match reference {
        Reference::Secret(name) => Ok(Some(spec.placeholder(name))),
        Reference::Env(name) => match env::get(tx, name)? {
            None => refuse(Code::ENV_NOT_FOUND, format!("`{name}` is not set; set it with `runnel env set`")),
            value => Ok(value),
        },
    })
}
