//! Writes that go row by row, through a table's permissions, rules, states and relations.
//!
//! Rows that are nested in a write, or that a transition or a cascade reaches, take the same way as any other. A row
//! with a violation is not stored, but the write goes on, so that one answer names all that is wrong. In the end
//! the caller's savepoint undoes the rest.

mod draft;
mod nested;
mod removal;
mod scope;

use runnel_flow::table::{Action, Hook};
use runnel_types::Code;
use serde_json::Value;
use ulid::Ulid;

use self::draft::Draft;
pub(super) use self::draft::fitted;
use self::scope::Scope;
pub(super) use self::scope::with_numbers;
use super::behaviour::TestKind;
use super::change::{self, ChangeKind, RowChange};
use super::filter::Condition;
use super::statements::{self, MAX_ROWS, Origin};
use super::table::{Table, id_of};
use super::validate::{Cells, Violations};
use super::{access, catalogue, include};
use crate::error::refuse;
use crate::{Actor, Error, Result, Tx};

/// How deep rows may nest in one write.
const MAX_DEPTH: usize = 16;

/// Whose permission a change needs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Authority {
    /// That of the actor, who asked for it.
    Actor,
    /// None: a table's declaration makes it follow from another change.
    Declaration,
}

/// One write, with all the rows that it reaches.
pub(super) struct Pipeline<'a> {
    pub tx: &'a mut Tx,
    pub found: Violations,
    /// Whether a new row may start in any state, as one that is imported does.
    pub starts_anywhere: bool,
    actor: &'a Actor,
    user: Value,
    depth: usize,
    reached: usize,
}

impl<'a> Pipeline<'a> {
    /// Carries out a write to `table`, and refuses it if any of its rows had a violation.
    pub(super) fn run<T>(
        tx: &'a mut Tx,
        actor: &'a Actor,
        table: &Table,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let (found, user) = (Violations::default(), access::user(actor));
        let mut pipeline = Self { tx, found, starts_anywhere: false, actor, user, depth: 0, reached: 0 };
        let result = work(&mut pipeline);
        // A later conflict may be a mere consequence of an earlier violation.
        if result
            .as_ref()
            .err()
            .is_none_or(|error| matches!(error, Error::Refused(fault) if fault.code == Code::CONFLICT))
        {
            pipeline.found.finish(table)?;
        }
        result
    }

    /// Adds the rows of a batch.
    pub(super) fn create_all(&mut self, table: &Table, rows: Vec<(Origin, Value)>) -> Result<()> {
        let features = table.features();
        let stands_alone = features.permissions.is_none()
            && table.behaviour()?.tests_at(Hook::AfterWrite).next().is_none()
            && !change::is_observed(self.tx, table)?;
        // Rows that nothing has to follow share their statements.
        let is_flat = |row: &Value| features.relations.keys().all(|name| row.get(name).is_none());
        let together = stands_alone && rows.iter().all(|(_, row)| is_flat(row));
        let mut ready: Vec<(Origin, Cells)> = Vec::new();
        for (index, (origin, input)) in rows.into_iter().enumerate() {
            self.found.row = Some(index);
            if together {
                ready.push((origin, self.draft(table, origin.id, None, &input)?.cells));
            } else {
                self.create(table, origin, input, Authority::Actor)?;
            }
        }
        if self.found.count == 0 { statements::insert_all(self.tx, table, &ready) } else { Ok(()) }
    }

    pub(super) fn create(
        &mut self,
        table: &Table,
        origin: Origin,
        mut input: Value,
        authority: Authority,
    ) -> Result<()> {
        self.count_row(table)?;
        let permitted = self.permitted(table, Action::Create, authority)?;
        let (before, related) = (self.found.count, nested::take(table, &mut input));
        let mut draft = self.draft(table, origin.id, None, &input)?;
        if self.found.count == before {
            statements::insert(self.tx, table, origin, &draft.cells, &self.found)?;
            self.require(table, Action::Create, permitted, origin.id)?;
            if let Some(execution) = origin.execution {
                draft.row[super::table::EXECUTION_ID] = execution.to_string().into();
            }
            self.record(table, ChangeKind::Create, None, Some(&draft.row))?;
        }
        self.finish_row(table, None, &draft, related, before)
    }

    pub(super) fn update(&mut self, table: &Table, old: &Value, mut input: Value, authority: Authority) -> Result<()> {
        self.count_row(table)?;
        let id = id_of(old);
        self.authorise(table, Action::Update, id, authority)?;
        let (before, related) = (self.found.count, nested::take(table, &mut input));
        let draft = self.draft(table, id, Some(old), &input)?;
        if self.found.count == before {
            statements::update(self.tx, table, Condition::id(id), &draft.cells, &self.found)?;
            if table.columns().iter().any(|column| old[&column.spec.name] != draft.row[&column.spec.name]) {
                self.record(table, ChangeKind::Update, Some(old), Some(&draft.row))?;
            }
        }
        self.finish_row(table, Some(old), &draft, related, before)
    }

    fn draft(&mut self, table: &Table, id: Ulid, old: Option<&Value>, input: &Value) -> Result<Draft> {
        let scope = Scope::of_write(table, old, &self.user, self.tx.now());
        let setting = draft::Setting {
            scope,
            actor: self.actor,
            limits: *self.tx.limits(),
            starts_anywhere: self.starts_anywhere,
        };
        Draft::of(&setting, id, input, &mut self.found)
    }

    /// What comes after a row is stored. `before` is the count of violations when the row was begun.
    fn finish_row(
        &mut self,
        table: &Table,
        old: Option<&Value>,
        draft: &Draft,
        related: Vec<(String, Value)>,
        before: usize,
    ) -> Result<()> {
        for (name, value) in related {
            self.write_related(table, id_of(&draft.row), &name, value)?;
        }
        if self.found.count > before {
            return Ok(());
        }
        let behaviour = table.behaviour()?;
        for (target, row) in draft.transition.iter().flat_map(|index| &behaviour.transitions[*index].create) {
            match Scope::of_write(table, old, &self.user, self.tx.now()).eval(row, &draft.row) {
                Ok(row) => {
                    let (target, id) = (catalogue::table(self.tx, target)?, self.tx.new_id());
                    self.within(&target.name, |this| this.create(&target, id.into(), row, Authority::Declaration))?;
                }
                Err(fault) => self.found.report(None, "state_machine", || {
                    format!("the row for `{target}` cannot be worked out: {}", fault.message)
                }),
            }
        }
        self.check_with_relations(table, Hook::AfterWrite, old, &draft.row)
    }

    /// Runs the checks of a hook at which a row's related rows can be read.
    fn check_with_relations(&mut self, table: &Table, hook: Hook, old: Option<&Value>, row: &Value) -> Result<()> {
        let mut rows = Vec::new();
        for test in table.behaviour()?.tests_at(hook) {
            let TestKind::Check(formula) = &test.kind else { continue };
            if rows.is_empty() {
                rows.push(row.clone());
            }
            for name in formula.fields() {
                if table.features().relations.contains_key(name) && rows[0].get(name).is_none() {
                    include::for_rules(self.tx, table, &mut rows, name)?;
                }
            }
            let mut scope = Scope::of_write(table, old, &self.user, self.tx.now());
            if hook == Hook::BeforeDelete {
                scope.action = Action::Delete;
            }
            if !scope.check(&test.rule, formula, &rows[0], &mut self.found) && test.rule.stop_on_fail {
                break;
            }
        }
        Ok(())
    }

    /// Works on rows that are one step further from the write's own.
    fn within<T>(&mut self, step: &str, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.depth == MAX_DEPTH {
            return refuse(
                Code::VALIDATION_FAILED,
                format!("rows may nest {MAX_DEPTH} deep in one write, and these nest deeper"),
            );
        }
        let length = self.found.path.len();
        self.found.path += &format!("{}{step}", if length == 0 { "" } else { "." });
        self.depth += 1;
        let result = work(self);
        self.depth -= 1;
        self.found.path.truncate(length);
        result
    }

    fn count_row(&mut self, table: &Table) -> Result<()> {
        self.reached += 1;
        if self.reached > MAX_ROWS { statements::too_much(table) } else { Ok(()) }
    }

    fn permitted(&self, table: &Table, action: Action, authority: Authority) -> Result<Condition> {
        Ok(match authority {
            Authority::Actor => access::permitted(table, self.actor, action, self.tx.now())?,
            Authority::Declaration => Condition::default(),
        })
    }

    /// Insists that the stored row is one that the actor may do this with.
    fn authorise(&mut self, table: &Table, action: Action, id: Ulid, authority: Authority) -> Result<()> {
        let permitted = self.permitted(table, action, authority)?;
        self.require(table, action, permitted, id)
    }

    fn require(&mut self, table: &Table, action: Action, permitted: Condition, id: Ulid) -> Result<()> {
        if permitted.is_empty() || statements::exists(self.tx, table, permitted.and(Condition::id(id)))? {
            return Ok(());
        }
        Err(access::denied(table, self.actor, action, "this row").into())
    }

    fn record(&mut self, table: &Table, kind: ChangeKind, old: Option<&Value>, new: Option<&Value>) -> Result<()> {
        if !change::is_observed(self.tx, table)? {
            return Ok(());
        }
        let id = old.or(new).map(id_of).unwrap_or_default();
        change::record(self.tx, &RowChange { table, kind, id, old, new, actor: self.actor })
    }
}
