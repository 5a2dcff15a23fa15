//! Reads a rule.

use runnel_expr::Syntax;
use runnel_types::Code;

use super::columns::{LIMIT_KEYS, limits};
use super::names::{Names, Visibility};
use super::text;
use crate::document::{Item, Report};
use crate::table::{Hook, Rule};

const OWN_KEYS: [&str; 8] = ["check", "computed", "field", "message", "hook", "priority", "stop_on_fail", "enabled"];

const HOOKS: [(&str, Hook); 3] =
    [("before_write", Hook::BeforeWrite), ("after_write", Hook::AfterWrite), ("before_delete", Hook::BeforeDelete)];

/// Reads a rule. Returns `None` if it cannot be read or is disabled.
pub(super) fn rule(item: &Item, names: &Names<'_>, report: &mut Report) -> Option<Rule> {
    let fields = report.fields(item, "a rule", &[&OWN_KEYS[..], &LIMIT_KEYS].concat())?;
    let hook = fields.get("hook").map_or(Some(Hook::default()), |item| report.choice(item, "`hook`", &HOOKS));
    let visibility = if hook == Some(Hook::BeforeWrite) { Visibility::Row } else { Visibility::Relations };
    let field = text(&fields, "field", report);
    let kind = field.as_ref().zip(fields.get("field")).and_then(|(name, item)| names.column(name, item.span, report));
    let rule = Rule {
        field,
        check: fields.get("check").and_then(|item| names.expression(item, Syntax::Expression, visibility, report)),
        computed: fields.get("computed").and_then(|item| names.expression(item, Syntax::Either, visibility, report)),
        limits: limits(&fields, kind, names, report),
        message: text(&fields, "message", report),
        priority: fields.get("priority").and_then(|item| priority(item, report)).unwrap_or(0),
        stop_on_fail: fields.flag("stop_on_fail", report).unwrap_or(false),
        hook: hook?,
    };

    let has = |key: &str| fields.get(key).is_some();
    let kinds = [has("check"), has("computed"), LIMIT_KEYS.into_iter().any(has)];
    if kinds.into_iter().filter(|given| *given).count() != 1 {
        if !fields.has_unknown_keys() {
            let message = "a rule needs exactly one of `check`, `computed` and bounds such as `min` or `pattern`";
            report.error(Code::INVALID_VALUE, item.span, message);
        }
    } else if !has("check") {
        fields.require("field", report);
        if rule.hook != Hook::BeforeWrite {
            report.error(Code::INVALID_VALUE, fields.get("hook")?.span, "only a `check` can run at this hook");
        }
    }
    fields.flag("enabled", report).unwrap_or(true).then_some(rule)
}

fn priority(item: &Item, report: &mut Report) -> Option<i64> {
    let priority = item.to_json().as_i64();
    if priority.is_none() {
        report.wrong_type(item, "`priority`", "a whole number");
    }
    priority
}
