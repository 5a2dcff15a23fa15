//! Reads a permission.

use runnel_types::{Code, excerpt};
use serde_json::Map;

use super::names::{Names, Visibility};
use super::{non_empty_texts, roles};
use crate::document::{Item, Report};
use crate::table::{Action, Permission};

const OPERATORS: [&str; 9] = ["eq", "neq", "gt", "gte", "lt", "lte", "like", "in", "not_in"];

/// Reads a permission. Returns `None` if it cannot be read or is disabled.
pub(super) fn permission(item: &Item, names: &Names<'_>, report: &mut Report) -> Option<Permission> {
    let fields = report.fields(item, "a permission", &["roles", "actions", "where", "enabled"])?;
    let roles = fields.require("roles", report).map(|item| roles(item, report));
    let mut actions = Vec::new();
    for (word, span) in fields.require("actions", report).map(|item| non_empty_texts(item, "`actions`", report))? {
        match Action::ALL.into_iter().find(|action| action.as_str() == word) {
            Some(action) => actions.push(action),
            None => {
                let message = format!("there is no action `{}`", excerpt(word));
                report.unknown(Code::INVALID_VALUE, span, message, word, Action::ALL.map(Action::as_str));
            }
        }
    }
    let mut conditions = Map::new();
    for entry in fields.get("where").and_then(|item| report.entries(item, "`where`")).unwrap_or_default() {
        let (column, operator) = entry.key.rsplit_once('.').unwrap_or((&entry.key, "eq"));
        names.field(column, entry.key_span, report);
        if !OPERATORS.contains(&operator) {
            let message = format!("there is no operator `{}`", excerpt(operator));
            report.unknown(Code::INVALID_VALUE, entry.key_span, message, operator, OPERATORS);
        }
        conditions.insert(entry.key.clone(), names.template(&entry.value, Visibility::User, report));
    }
    let permission = Permission { roles: roles?, actions, conditions };
    fields.flag("enabled", report).unwrap_or(true).then_some(permission)
}
