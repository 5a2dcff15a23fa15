//! Decides which rows an actor may see or change.
//!
//! A table's permissions apply to API keys. A run acts with the authority of whoever deployed its flow, limited by the
//! grants of its node.

use runnel_control::ADMIN_ROLE;
use runnel_flow::table::{Action, Formula, Permission};
use runnel_types::{Code, Fault, Timestamp};
use serde_json::{Value, json};

use super::filter::{Condition, Filter};
use super::table::Table;
use crate::{Actor, Operation, Result, Tx};

/// How a read treats soft-deleted rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Deleted {
    /// Leaves soft-deleted rows out.
    #[default]
    Hide,
    /// Returns soft-deleted rows together with the others.
    Include,
    /// Returns only soft-deleted rows.
    Only,
}

impl Deleted {
    pub(super) fn condition(self, table: &Table) -> Condition {
        match self {
            Self::Hide if table.entry.definition.keeps_deleted => Condition::live(),
            Self::Only => Condition::sql("_deleted_at IS NOT NULL"),
            Self::Hide | Self::Include => Condition::default(),
        }
    }
}

/// Returns the condition that selects the rows that the actor may read.
pub(super) fn readable(table: &Table, actor: &Actor, deleted: Deleted, now: Timestamp) -> Result<Condition, Fault> {
    Ok(deleted.condition(table).and(permitted(table, actor, Action::Read, now)?))
}

/// Returns the condition that selects the rows on which the actor may perform `action`. Fails if no permission allows
/// the actor that action at all.
pub(super) fn permitted(table: &Table, actor: &Actor, action: Action, now: Timestamp) -> Result<Condition, Fault> {
    let Some(permissions) = table.features().permissions.as_ref().filter(|_| !is_unrestricted(actor)) else {
        return Ok(Condition::default());
    };
    let user = user(actor);
    let mut alternatives = Vec::new();
    for permission in permissions.iter().filter(|it| it.actions.contains(&action) && has_any_role(actor, &it.roles)) {
        if permission.conditions.is_empty() {
            return Ok(Condition::default());
        }
        alternatives.push(conditions(table, permission, &user, now)?);
    }
    if alternatives.is_empty() {
        return Err(action_denied(table, actor, action, "rows"));
    }
    Ok(Condition::any(alternatives))
}

pub(super) fn conditions(
    table: &Table,
    permission: &Permission,
    user: &Value,
    now: Timestamp,
) -> Result<Condition, Fault> {
    let filter = |(key, value): (&String, &Value)| {
        Filter::from_key(key, Formula::template(value)?.eval(&[("user", user)], now).0?)
    };
    Condition::of(table, &permission.conditions.iter().map(filter).collect::<Result<Vec<_>, _>>()?)
}

pub(super) fn is_unrestricted(actor: &Actor) -> bool {
    has_any_role(actor, &[])
}

/// Whether the actor has one of the roles. An admin key and a run count as having every role.
pub(super) fn has_any_role(actor: &Actor, wanted: &[String]) -> bool {
    match actor {
        Actor::Key { roles, .. } => roles.iter().any(|role| role == ADMIN_ROLE || wanted.contains(role)),
        Actor::Run { .. } => true,
    }
}

/// Returns the value of `user` in a table's expressions.
pub(super) fn user(actor: &Actor) -> Value {
    match actor {
        Actor::Key { name, roles } => json!({ "name": name, "roles": roles, "execution_id": null }),
        Actor::Run { run_id: execution, .. } => {
            json!({ "name": null, "roles": [ADMIN_ROLE], "execution_id": execution })
        }
    }
}

/// Builds the error for an action that the table's permissions do not allow. `what` is `rows` or `this row`.
pub(super) fn action_denied(table: &Table, actor: &Actor, action: Action, what: &str) -> Fault {
    let (name, action) = (&table.name, action.as_str());
    permission_denied(actor, &format!("{action} {what} of `{name}`; the table's `permissions` say which roles may"))
        .with_details(json!({ "table": name, "action": action }))
}

pub(super) fn permission_denied(actor: &Actor, attempted: &str) -> Fault {
    let who = match actor {
        Actor::Key { name, .. } => format!("the key `{name}`"),
        Actor::Run { .. } => "the run".to_owned(),
    };
    Fault::new(Code::PERMISSION_DENIED, format!("{who} may not {attempted}"))
}

/// Wraps an operation so that its includes and nested writes can use only the tables that a node was granted.
#[derive(Clone, Debug)]
pub struct WithTableGrants<O> {
    /// The wrapped operation.
    pub operation: O,
    /// The names of the tables that the node was granted.
    pub tables: Vec<String>,
}

/// The tables that the current operation may use, kept in the transaction's cache. `None` allows every table.
#[derive(Default)]
struct GrantedTables(Option<Vec<String>>);

impl<O: Operation> Operation for WithTableGrants<O> {
    type Output = O::Output;
    const NAME: &'static str = O::NAME;
    const WRITES: bool = O::WRITES;
    const SCANS: bool = O::SCANS;

    fn apply(self, tx: &mut Tx, actor: &Actor) -> Result<O::Output> {
        *tx.cache() = GrantedTables(Some(self.tables));
        let result = self.operation.apply(tx, actor);
        *tx.cache() = GrantedTables(None);
        result
    }

    fn is_quick(&self, tx: &mut Tx) -> Result<bool> {
        self.operation.is_quick(tx)
    }

    fn is_refused_before_changes(&self, tx: &mut Tx) -> bool {
        self.operation.is_refused_before_changes(tx)
    }

    fn into_any(self) -> Box<dyn std::any::Any + Send> {
        self.operation.into_any()
    }
}

/// Fails unless the current operation may follow a relation into this table.
pub(super) fn check_granted(tx: &mut Tx, table: &str) -> Result<(), Fault> {
    if tx.cache::<GrantedTables>().0.as_ref().is_none_or(|granted| granted.iter().any(|name| name == table)) {
        return Ok(());
    }
    let message = format!("the node may not use the table `{table}`; to let it, add it to `allow.table`");
    Err(Fault::new(Code::PERMISSION_DENIED, message).with_details(json!({ "allow": "table", "name": table })))
}
