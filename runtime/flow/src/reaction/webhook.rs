//! A table's `webhooks`.

use std::convert::Infallible;

use runnel_types::{Code, excerpt, format_duration};
use serde_json::{Map, Value, json};

use super::{ChangeFilter, fill_references};
use crate::document::{Item, MapEntry, Report};
use crate::trigger::credential;
use crate::{Retry, compile};

const KEYS: [&str; 11] =
    ["url", "method", "headers", "secret", "on", "to", "when", "before", "retry", "timeout", "enabled"];
/// The longest `timeout`, which is the most that the egress guard waits for any request.
const MAX_TIMEOUT_MS: i64 = 600_000;
/// The most webhooks of a table. Each adds work to every change of a row.
const MAX_WEBHOOKS: usize = 32;

/// An HTTP request that is sent when a table's rows change.
#[derive(Clone, Debug, PartialEq)]
pub struct RowWebhook {
    /// The webhook's name, which is unique in its table.
    pub name: String,
    /// The changes for which the request is sent.
    pub changes: ChangeFilter,
    /// The URL of the request. It may contain [references](super::Reference), and so may the values of headers.
    pub url: String,
    /// The HTTP method of the request, in upper case.
    pub method: String,
    /// The name and value of each header.
    pub headers: Vec<(String, String)>,
    /// The name of the secret that the request is signed with.
    pub secret: Option<String>,
    /// Whether the request is sent before the change, so that its response can reject the change.
    pub before: bool,
    /// The retry policy for failed deliveries. A `before` webhook has none.
    pub retry: Option<Retry>,
    /// The time allowed for each request.
    pub timeout_ms: u64,
    /// Whether changes cause requests. A webhook that is switched off stays declared.
    pub enabled: bool,
}

pub(crate) fn row_webhooks(item: &Item, report: &mut Report) -> Vec<RowWebhook> {
    let entries = report.entries(item, "`webhooks`").unwrap_or_default();
    if let Some(extra) = entries.get(MAX_WEBHOOKS) {
        report.error(Code::INVALID_VALUE, extra.key_span, format!("a table may have at most {MAX_WEBHOOKS} webhooks"));
    }
    entries.iter().filter_map(|entry| webhook(entry, report)).collect()
}

fn webhook(entry: &MapEntry, report: &mut Report) -> Option<RowWebhook> {
    report.check_name(&entry.key, entry.key_span, "a webhook");
    let fields = report.fields(&entry.value, &format!("webhook `{}`", excerpt(&entry.key)), &KEYS)?;
    let before = fields.flag("before", report).unwrap_or(false);
    if let Some(retry) = fields.entry("retry").filter(|_| before) {
        report.error(Code::MISPLACED_KEY, retry.key_span, "a write waits for a `before` webhook, so it has no `retry`");
    }
    // Ten attempts span about three hours, which leaves time to repair the receiver.
    let default_retry = Retry::with_defaults(Some(10), Some(30_000), Some(3_600_000), Vec::new());
    let retry = fields.get("retry").map_or(Some(default_retry), |item| compile::retry(item, report));
    let timeout_ms = fields.positive_duration("timeout", report).unwrap_or(if before { 5000 } else { 30_000 });
    if timeout_ms > MAX_TIMEOUT_MS {
        report.error(Code::INVALID_DURATION, fields.get("timeout")?.span, "`timeout` may be at most 10m");
    }
    let methods = ["POST", "PUT", "PATCH", "DELETE"].map(|method| (method, method));
    let method = fields.get("method").and_then(|item| report.choice(item, "`method`", &methods));
    let headers = fields.get("headers").and_then(|item| report.entries(item, "`headers`")).unwrap_or_default();
    Some(RowWebhook {
        name: entry.key.clone(),
        changes: ChangeFilter::read(&fields, report),
        method: method.unwrap_or("POST").to_owned(),
        headers: headers.iter().filter_map(|entry| header(entry, report)).collect(),
        secret: fields.get("secret").and_then(|item| credential::secret_name(item, "`secret`", report)),
        before,
        retry: retry.filter(|_| !before),
        timeout_ms: timeout_ms.unsigned_abs(),
        enabled: fields.flag("enabled", report).unwrap_or(true),
        url: url(fields.require("url", report)?, report)?,
    })
}

fn url(item: &Item, report: &mut Report) -> Option<String> {
    let url = text(item, "`url`", report)?;
    if !["http://", "https://", "{{"].iter().any(|start| url.starts_with(start)) {
        report.error(Code::INVALID_VALUE, item.span, "`url` must start with http:// or https://");
    }
    Some(url)
}

fn header(entry: &MapEntry, report: &mut Report) -> Option<(String, String)> {
    if entry.key.is_empty() || !entry.key.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c)) {
        report.error(Code::INVALID_NAME, entry.key_span, format!("`{}` cannot name a header", excerpt(&entry.key)));
    }
    Some((entry.key.to_ascii_lowercase(), text(&entry.value, "a header's value", report)?))
}

fn text(item: &Item, what: &str, report: &mut Report) -> Option<String> {
    let text = report.text(item, what)?;
    let Ok(rest) = fill_references(text, |_| Ok::<_, Infallible>(Some(String::new())));
    if rest.contains("{{") || rest.contains(char::is_control) {
        let help = "keep it to one line, with only `{{ secrets.NAME }}` and `{{ env.NAME }}`; the row is in the body";
        report.error_with_help(
            Code::INVALID_VALUE,
            item.span,
            format!("{what} cannot be filled in"),
            Some(help.into()),
        );
    }
    Some(text.to_owned())
}

impl RowWebhook {
    /// Returns the webhook as a file would write it under its name, with the defaults filled in.
    pub fn to_json(&self) -> Value {
        let headers: Map<_, _> = self.headers.iter().map(|(name, value)| (name.clone(), json!(value))).collect();
        let mut definition = json!({ "url": self.url, "method": self.method, "headers": headers });
        self.changes.write_json(&mut definition);
        definition["before"] = self.before.into();
        definition["timeout"] = format_duration(self.timeout_ms).into();
        definition["enabled"] = self.enabled.into();
        if let Some(secret) = &self.secret {
            definition["secret"] = credential::secret_reference(secret).into();
        }
        if let Some(retry) = &self.retry {
            definition["retry"] = retry.to_json();
        }
        definition
    }
}

/// Serialises webhooks in the syntax of a file, for storage and for display. They are read back by the file's reader,
/// so that reader must keep accepting whatever it has once accepted.
pub(crate) mod file_syntax {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    use super::{Code, Item, Report, RowWebhook, Value, row_webhooks};
    use crate::Diagnostic;

    pub(crate) fn serialize<S: Serializer>(webhooks: &[RowWebhook], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(webhooks.iter().map(|webhook| (&webhook.name, webhook.to_json())))
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<RowWebhook>, D::Error> {
        let item = Item::from_json(&Value::deserialize(deserializer)?);
        Report::detached(|report| Some(row_webhooks(&item, report)))
            .map_err(|diagnostics| Error::custom(Diagnostic::to_fault(Code::DATA_CORRUPT, &diagnostics)))
    }
}
