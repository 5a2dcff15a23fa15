//! Reads the keys that all triggers have, and passes the rest to the reader of the trigger's type.

use runnel_types::{Code, did_you_mean, excerpt};

use super::{Declaration, TriggerKind, TriggerSpec};
use crate::document::{Item, Report, Span};

pub(crate) fn trigger(name: &str, name_span: Span, item: &Item, report: &mut Report) -> Option<TriggerSpec> {
    report.check_name(name, name_span, "a trigger");
    let what = format!("trigger `{}`", excerpt(name));
    let types = TriggerKind::declarations();
    let names = || types.iter().map(|declaration| declaration.name);
    let entries = report.entries(item, &what)?;
    let resembling = || entries.iter().find(|entry| did_you_mean(&entry.key, ["type"]).is_some());
    let Some(entry) = item.entry("type").or_else(resembling) else {
        report.unknown(Code::MISSING_KEY, name_span, format!("{what} needs `type`"), "", names());
        return None;
    };
    let mut kind = report.text(&entry.value, "`type`")?;
    if !names().any(|name| name == kind) {
        let message = format!("unknown trigger type `{}`", excerpt(kind));
        report.unknown(Code::UNKNOWN_TRIGGER_TYPE, entry.value.span, message, kind, names());
        kind = did_you_mean(kind, names())?;
    }
    let Declaration { keys, read, .. } = types.iter().find(|declaration| declaration.name == kind)?;
    let fields = report.fields(item, &what, keys)?;
    let tag = fields
        .get("tag")
        .and_then(|tag| report.text(tag, "`tag`").filter(|name| report.check_name(name, tag.span, "a tag")));
    Some(TriggerSpec { name: name.to_owned(), tag: tag.unwrap_or("latest").to_owned(), kind: read(&fields, report)? })
}
