//! Writes that go row by row through a table's permissions, rules, states and relations.
//!
//! Nested rows, and rows that a transition or a cascade affects, pass the same steps as any other. A row with a
//! violation is not stored, but the write continues, so that one error lists every violation. The caller's savepoint
//! then undoes the rows that were stored.

mod draft;
mod nested;
mod removal;
mod scope;

use runnel_flow::table::{Action, Hook};
use runnel_types::Code;
use serde_json::Value;
use ulid::Ulid;

use self::draft::Draft;
pub(super) use self::draft::round_to_column;
pub(super) use self::scope::{Scope, with_numbers};
use super::behaviour::RuleKind;
use super::change::{self, ChangeKind, RowChange};
use super::filter::Condition;
use super::statements::{self, MAX_ROWS, Origin};
use super::table::{Table, id_of};
use super::validate::{Cells, Violations};
use super::{access, catalogue, include};
use crate::error::refuse;
use crate::{Actor, Error, Result, Tx, work};

/// How deep rows may nest in one write.
const MAX_DEPTH: usize = 16;

/// Loading related rows costs this many times the work of copying them.
const LOAD_FACTOR: usize = 8;

/// Whose permission a change needs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Authority {
    /// The actor asked for the change, and needs permission for it.
    Actor,
    /// A table's declaration makes the change follow from another one, so it needs no permission.
    Declaration,
}

/// The state of one write, across all the rows that it affects.
///
/// The operations in `write` call [`Pipeline::run`] with a closure that creates, updates, deletes or restores rows.
/// Each new or updated row is drafted, stored and recorded as a change. Its nested rows are written next, and its
/// `after_write` rules run last, so that they can read those rows.
pub(super) struct Pipeline<'a> {
    pub tx: &'a mut Tx,
    pub violations: Violations,
    /// Whether a new row may start in any declared state, as an imported row may.
    pub allow_any_state: bool,
    actor: &'a Actor,
    user: Value,
    depth: usize,
    row_count: usize,
}

impl<'a> Pipeline<'a> {
    /// Carries out a write to `table`, and refuses it if any of its rows had a violation.
    pub(super) fn run<T>(
        tx: &'a mut Tx,
        actor: &'a Actor,
        table: &Table,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let (violations, user) = (Violations::default(), access::user(actor));
        let mut pipeline = Self { tx, violations, allow_any_state: false, actor, user, depth: 0, row_count: 0 };
        let result = work(&mut pipeline);
        // A later conflict may be a mere consequence of an earlier violation.
        if result
            .as_ref()
            .err()
            .is_none_or(|error| matches!(error, Error::Refused(fault) if fault.code == Code::CONFLICT))
        {
            // Past the work limit every formula fails, and those violations are not the fault of the rows.
            pipeline.tx.check_limits()?;
            pipeline.violations.finish(table)?;
        }
        result
    }

    /// Inserts the rows of a batch.
    pub(super) fn create_all(&mut self, table: &Table, rows: Vec<(Origin, Value)>) -> Result<()> {
        let features = table.features();
        let needs_no_follow_up = features.permissions.is_none()
            && table.behaviour()?.rules_at(Hook::AfterWrite).next().is_none()
            && !change::is_observed(self.tx, table)?;
        // Rows that need no work after their insert are stored with multi-row statements.
        let is_flat = |row: &Value| features.relations.keys().all(|name| row.get(name).is_none());
        let is_batched = needs_no_follow_up && rows.iter().all(|(_, row)| is_flat(row));
        let mut ready: Vec<(Origin, Cells)> = Vec::new();
        for (index, (origin, input)) in rows.into_iter().enumerate() {
            self.violations.row = Some(index);
            if is_batched {
                ready.push((origin, self.draft(table, origin.id, None, &input)?.cells));
            } else {
                self.create(table, origin, input, Authority::Actor)?;
            }
        }
        if self.violations.count == 0 { statements::insert_all(self.tx, table, &ready) } else { Ok(()) }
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
        let (before, related) = (self.violations.count, nested::extract_related(table, &mut input));
        let mut draft = self.draft(table, origin.id, None, &input)?;
        if self.violations.count == before {
            statements::insert(self.tx, table, origin, &draft.cells, &self.violations)?;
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
        let (before, related) = (self.violations.count, nested::extract_related(table, &mut input));
        let draft = self.draft(table, id, Some(old), &input)?;
        if self.violations.count == before {
            statements::update(self.tx, table, Condition::id(id), &draft.cells, &self.violations)?;
            if table.columns().iter().any(|column| old[&column.spec.name] != draft.row[&column.spec.name]) {
                self.record(table, ChangeKind::Update, Some(old), Some(&draft.row))?;
            }
        }
        self.finish_row(table, Some(old), &draft, related, before)
    }

    fn draft(&mut self, table: &Table, id: Ulid, old: Option<&Value>, input: &Value) -> Result<Draft> {
        let scope = Scope::of_write(self.tx, table, old, &self.user);
        let context = draft::WriteContext {
            scope,
            actor: self.actor,
            limits: *self.tx.limits(),
            allow_any_state: self.allow_any_state,
        };
        let draft = Draft::of(&context, id, input, &mut self.violations)?;
        self.tx.work.charge(work::copy_cost(&draft.row));
        self.tx.check_limits().map(|()| draft)
    }

    /// Writes a row's nested rows and the rows that its transition creates, then runs its `after_write` rules. `before`
    /// is the number of violations that had been reported before this row.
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
        if self.violations.count > before {
            return Ok(());
        }
        let behaviour = table.behaviour()?;
        for (target, row) in draft.transition.iter().flat_map(|index| &behaviour.transitions[*index].create) {
            match Scope::of_write(self.tx, table, old, &self.user).eval(row, &draft.row) {
                Ok(row) => {
                    let (target, id) = (catalogue::table(self.tx, target)?, self.tx.new_id());
                    self.descend(&target.name, |this| this.create(&target, id.into(), row, Authority::Declaration))?;
                }
                Err(fault) => self.violations.report(None, "state_machine", || {
                    format!("the row for `{target}` cannot be worked out: {}", fault.message)
                }),
            }
        }
        self.check_with_relations(table, Hook::AfterWrite, old, &draft.row)
    }

    /// Runs the checks of one hook, and first loads the related rows that they read.
    fn check_with_relations(&mut self, table: &Table, hook: Hook, old: Option<&Value>, row: &Value) -> Result<()> {
        let mut rows = Vec::new();
        for compiled in table.behaviour()?.rules_at(hook) {
            let RuleKind::Check(formula) = &compiled.kind else { continue };
            if rows.is_empty() {
                rows.push(row.clone());
            }
            for name in formula.fields() {
                if table.features().relations.contains_key(name) && rows[0].get(name).is_none() {
                    include::for_rules(self.tx, table, &mut rows, name)?;
                    self.tx.work.charge(work::REACTION_COST + LOAD_FACTOR * work::copy_cost(&rows[0][name]));
                    self.tx.check_limits()?;
                }
            }
            let mut scope = Scope::of_write(self.tx, table, old, &self.user);
            if hook == Hook::BeforeDelete {
                scope.action = Action::Delete;
            }
            if !scope.check(&compiled.rule, formula, &rows[0], &mut self.violations) && compiled.rule.stop_on_fail {
                break;
            }
        }
        Ok(())
    }

    /// Runs `work` one nesting level deeper, with `step` appended to the path that violations report.
    fn descend<T>(&mut self, step: &str, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.depth == MAX_DEPTH {
            return refuse(
                Code::VALIDATION_FAILED,
                format!("rows may nest {MAX_DEPTH} deep in one write, and these nest deeper"),
            );
        }
        let length = self.violations.path.len();
        self.violations.path += &format!("{}{step}", if length == 0 { "" } else { "." });
        self.depth += 1;
        let result = work(self);
        self.depth -= 1;
        self.violations.path.truncate(length);
        result
    }

    fn count_row(&mut self, table: &Table) -> Result<()> {
        self.row_count += 1;
        if self.row_count > MAX_ROWS { statements::refuse_too_large(table) } else { self.tx.check_limits() }
    }

    fn permitted(&self, table: &Table, action: Action, authority: Authority) -> Result<Condition> {
        Ok(match authority {
            Authority::Actor => access::permitted(table, self.actor, action, self.tx.now())?,
            Authority::Declaration => Condition::default(),
        })
    }

    /// Fails unless the actor may perform `action` on the stored row.
    fn authorise(&mut self, table: &Table, action: Action, id: Ulid, authority: Authority) -> Result<()> {
        let permitted = self.permitted(table, action, authority)?;
        self.require(table, action, permitted, id)
    }

    fn require(&mut self, table: &Table, action: Action, permitted: Condition, id: Ulid) -> Result<()> {
        if permitted.is_empty() || statements::exists(self.tx, table, permitted.and(Condition::id(id)))? {
            return Ok(());
        }
        Err(access::action_denied(table, self.actor, action, "this row").into())
    }

    fn record(&mut self, table: &Table, kind: ChangeKind, old: Option<&Value>, new: Option<&Value>) -> Result<()> {
        if !change::is_observed(self.tx, table)? {
            return Ok(());
        }
        let id = old.or(new).map(id_of).unwrap_or_default();
        change::record(self.tx, &RowChange { table, kind, id, old, new, actor: self.actor })
    }
}
