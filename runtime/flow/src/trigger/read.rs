//! Reads and checks declarations of triggers.

use runnel_expr::{Syntax, UseKind};
use runnel_types::{Code, did_you_mean, excerpt, parse_zone};

use super::schedule::parse_cron;
use super::{Missed, ScheduleSpec, SessionSpec, TriggerKind, TriggerSpec, WebhookSpec, chat, guards};
use crate::document::{Fields, Item, Report, Span};
use crate::reaction;

type Reader = fn(&Fields<'_>, &mut Report) -> Option<TriggerKind>;

/// Each type's name, its keys and its reader.
const TYPES: [(&str, &[&str], Reader); 5] = [
    (
        "webhook",
        &[
            "type",
            "tag",
            "path",
            "methods",
            "response",
            "tag_override",
            "dedupe",
            "session",
            "verify",
            "allowed_ips",
            "cors",
        ],
        webhook,
    ),
    ("schedule", &["type", "tag", "cron", "timezone", "payload", "missed"], schedule),
    ("telegram", chat::TELEGRAM_KEYS, chat::telegram),
    ("whatsapp", chat::WHATSAPP_KEYS, chat::whatsapp),
    ("table", reaction::TRIGGER_KEYS, reaction::table_trigger),
];

const METHODS: [&str; 7] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];

/// Long enough for a conversation with pauses in it.
pub(super) const DEFAULT_SESSION_TTL_MS: i64 = 3_600_000;

/// Well within what proxies allow a whole URL.
const MAX_PATH_BYTES: usize = 200;

pub(crate) fn trigger(name: &str, name_span: Span, item: &Item, report: &mut Report) -> Option<TriggerSpec> {
    report.check_name(name, name_span, "a trigger");
    let what = format!("trigger `{}`", excerpt(name));
    let names = TYPES.map(|(name, ..)| name);
    let entries = report.entries(item, &what)?;
    let resembling = || entries.iter().find(|entry| did_you_mean(&entry.key, ["type"]).is_some());
    let Some(entry) = item.entry("type").or_else(resembling) else {
        report.unknown(Code::MISSING_KEY, name_span, format!("{what} needs `type`"), "", names);
        return None;
    };
    let mut kind = report.text(&entry.value, "`type`")?;
    if !names.contains(&kind) {
        let message = format!("unknown trigger type `{}`", excerpt(kind));
        report.unknown(Code::UNKNOWN_TRIGGER_TYPE, entry.value.span, message, kind, names);
        kind = did_you_mean(kind, names)?;
    }
    let (_, keys, read) = TYPES.into_iter().find(|(name, ..)| *name == kind)?;
    let fields = report.fields(item, &what, keys)?;
    let tag = fields
        .get("tag")
        .and_then(|tag| report.text(tag, "`tag`").filter(|name| report.check_name(name, tag.span, "a tag")));
    Some(TriggerSpec { name: name.to_owned(), tag: tag.unwrap_or("latest").to_owned(), kind: read(&fields, report)? })
}

fn webhook(fields: &Fields<'_>, report: &mut Report) -> Option<TriggerKind> {
    let defaults = WebhookSpec::default();
    let response = |item| report.choice(item, "`response`", &[("async", false), ("sync", true)]);
    Some(TriggerKind::Webhook(WebhookSpec {
        sync: fields.get("response").and_then(response).unwrap_or(defaults.sync),
        path: fields.get("path").and_then(|item| path(item, report)),
        methods: fields.get("methods").map_or(defaults.methods, |item| methods(item, report)),
        tag_override: fields.flag("tag_override", report).unwrap_or(defaults.tag_override),
        dedupe: fields.get("dedupe").and_then(|item| key_expression(item, "`dedupe`", report)),
        session: fields.get("session").and_then(|item| session(item, report)),
        // A guard that is left empty must not leave the webhook open, so null counts as given.
        verify: fields.entry("verify").and_then(|entry| guards::verify(&entry.value, report)),
        allowed_ips: fields
            .entry("allowed_ips")
            .map(|entry| guards::allowed_ips(&entry.value, report))
            .unwrap_or_default(),
        cors: fields.get("cors").map(|item| guards::cors(item, report)).unwrap_or_default(),
    }))
}

fn path(item: &Item, report: &mut Report) -> Option<String> {
    let path = report.text(item, "`path`")?.trim_matches('/');
    let is_segment = |segment: &str| {
        !matches!(segment, "" | "." | "..") && segment.chars().all(|c| c.is_ascii_alphanumeric() || "-_.~".contains(c))
    };
    if path.len() > MAX_PATH_BYTES || !path.split('/').all(is_segment) {
        let help =
            format!("use up to {MAX_PATH_BYTES} letters, digits, `-`, `_`, `.` and `~`, in parts divided by `/`");
        report.error_with_help(
            Code::INVALID_VALUE,
            item.span,
            format!("`{}` cannot be a path", excerpt(path)),
            Some(help),
        );
        return None;
    }
    Some(path.to_owned())
}

fn methods(item: &Item, report: &mut Report) -> Vec<String> {
    if item.is_null() || item.one_or_many().is_empty() {
        report.error(Code::INVALID_VALUE, item.span, "`methods` must name at least one method");
    }
    let mut methods = Vec::new();
    for (given, span) in report.texts(item, "`methods`") {
        let method = given.to_ascii_uppercase();
        if !METHODS.contains(&method.as_str()) {
            report.unknown(Code::INVALID_VALUE, span, format!("unknown method `{}`", excerpt(given)), given, METHODS);
        } else if !methods.contains(&method) {
            methods.push(method);
        }
    }
    methods
}

fn session(item: &Item, report: &mut Report) -> Option<SessionSpec> {
    let fields = report.fields(item, "`session`", &["key", "ttl"])?;
    let ttl_ms = fields.positive_duration("ttl", report).unwrap_or(DEFAULT_SESSION_TTL_MS);
    Some(SessionSpec { key: key_expression(fields.require("key", report)?, "`key`", report)?, ttl_ms })
}

/// These are evaluated before there is a run, so `trigger` is all that they can see.
fn key_expression(item: &Item, what: &str, report: &mut Report) -> Option<String> {
    let source = report.text(item, what)?;
    let mut references = Vec::new();
    report.expressions(item, Syntax::Either, &mut references);
    for reference in references {
        let name = match reference.target.kind {
            UseKind::Name if reference.target.name == "trigger" => continue,
            UseKind::Variable | UseKind::Env => continue,
            UseKind::Name => reference.target.name.as_str(),
            UseKind::Secret => "secrets",
            UseKind::ResumeUrl => "resume_url",
        };
        let message = format!("{what} cannot use `{}`", excerpt(name));
        report.unknown(Code::UNKNOWN_NAME, reference.span(report), message, name, ["trigger"]);
    }
    Some(source.to_owned())
}

fn schedule(fields: &Fields<'_>, report: &mut Report) -> Option<TriggerKind> {
    let policies = [("skip", Missed::Skip), ("once", Missed::Once), ("all", Missed::All)];
    Some(TriggerKind::Schedule(ScheduleSpec {
        timezone: fields.get("timezone").and_then(|item| zone(item, report)).unwrap_or_else(|| "UTC".to_owned()),
        payload: fields.get("payload").map(Item::to_json).unwrap_or_default(),
        missed: fields.get("missed").and_then(|item| report.choice(item, "`missed`", &policies)).unwrap_or_default(),
        cron: cron(fields.require("cron", report)?, report)?,
    }))
}

fn cron(item: &Item, report: &mut Report) -> Option<String> {
    let cron = report.text(item, "`cron`")?.split_whitespace().collect::<Vec<_>>().join(" ");
    if let Err(error) = parse_cron(&cron) {
        let help = "write minute, hour, day, month and weekday, as in \"30 8 * * 1-5\"; seconds may come first";
        report.error_with_help(Code::INVALID_CRON, item.span, error.to_string(), Some(help.to_owned()));
    }
    Some(cron)
}

fn zone(item: &Item, report: &mut Report) -> Option<String> {
    let name = report.text(item, "`timezone`")?;
    if let Err(error) = parse_zone(name)
        && !report.is_full()
    {
        let zones: Vec<String> = jiff::tz::db().available().map(|zone| zone.to_string()).collect();
        let by_city = || zones.iter().map(String::as_str).find(|zone| zone.ends_with(&format!("/{name}")));
        let help = match did_you_mean(name, zones.iter().map(String::as_str)).or_else(by_city) {
            Some(zone) => format!("did you mean `{zone}`?"),
            None => "use an IANA name such as `Europe/Berlin`".to_owned(),
        };
        report.error_with_help(Code::INVALID_TIMEZONE, item.span, error.to_string(), Some(help));
    }
    Some(name.to_owned())
}
