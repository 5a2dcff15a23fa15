//! Turns a row's change into the requests of its table's webhooks.

use std::collections::HashMap;
use std::sync::Arc;

use runnel_expr::Expression;
use runnel_flow::{Reference, RowAction, RowWebhook, fill_references};
use runnel_types::{Code, Fault};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::consent;
use super::rows::Change;
use crate::calls::{self, Delivery, Request, Spec};
use crate::error::refuse;
use crate::{Error, Result, Tx, env};

/// Compiled conditions by their source.
#[derive(Default)]
struct Conditions(HashMap<String, Arc<Expression>>);

/// A webhook is part of its table as a rule is, so one that cannot be worked out refuses the write.
pub(super) fn fire(tx: &mut Tx, change: &Change, event: &str) -> Result<()> {
    for webhook in &change.table.features().webhooks {
        let Some(request) = request_for(tx, webhook, change, event).map_err(|error| named(error, webhook, change))?
        else {
            continue;
        };
        if webhook.before {
            let matter =
                json!([change.table.name, webhook.name, webhook.to_json(), change.action, change.facts["old"]]);
            consent::require(tx, Sha256::digest(matter.to_string()).into(), request)?;
        } else {
            calls::store(tx, &request, tx.now(), None).map_err(|error| named(error, webhook, change))?;
        }
    }
    Ok(())
}

fn named(error: Error, webhook: &RowWebhook, change: &Change) -> Error {
    let Error::Refused(fault) = error else { return error };
    let message = format!("webhook `{}` of table `{}`: {}", webhook.name, change.table.name, fault.message);
    Fault::new(Code::WEBHOOK_FAILED, message).with_details(json!({ "webhook": webhook.name })).into()
}

fn request_for(tx: &mut Tx, webhook: &RowWebhook, change: &Change, event: &str) -> Result<Option<Spec>> {
    let when = webhook.changes.when.as_deref().map(|source| condition(tx, source)).transpose()?;
    if !change.passes(&webhook.changes, when.as_deref(), tx.now())? {
        return Ok(None);
    }
    let (message_id, row_id) = (tx.new_id(), change.facts["row_id"].as_str().unwrap_or_default().to_owned());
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
    let body = json!({
        "type": if webhook.before { format!("row.before_{}", change.facts["action"].as_str().unwrap_or_default()) } else { event.to_owned() },
        "timestamp": calls::time(tx.now()),
        "data": data(webhook, change),
    });
    spec.request = Request { method: webhook.method.clone(), url, headers, body: Some(body.to_string()) };
    Ok(Some(spec))
}

/// A row that is only proposed gets its id and its times when it is stored, so those of the trial are left out.
fn data(webhook: &RowWebhook, change: &Change) -> Value {
    let mut data = change.facts.clone();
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
    known.insert(source.to_owned(), compiled.clone());
    Ok(compiled)
}

fn fill(tx: &mut Tx, text: &str, spec: &mut Spec) -> Result<String> {
    fill_references(text, |reference| match reference {
        Reference::Secret(name) => Ok(Some(spec.placeholder(name))),
        Reference::Env(name) => match env::get(tx, name)? {
            None => refuse(Code::ENV_NOT_FOUND, format!("`{name}` is not set; set it with `runnel env set`")),
            value => Ok(value),
        },
    })
}
