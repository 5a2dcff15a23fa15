//! The `concurrency` of each deployment and the `overlap` of each schedule. The writer caches both, so that a run which
//! has neither costs no statement.

use std::collections::HashMap;
use std::sync::Arc;

use runnel_db::params;
use runnel_expr::{Evaluator, Expression, Operand, Scope};
use runnel_flow::{Concurrency, Overlap, TriggerKind};
use runnel_types::{Code, Fault};
use serde_json::{Value, json};
use ulid::Ulid;

use crate::encoding::{from_text, to_text};
use crate::error::refuse;
use crate::journal::Start;
use crate::{Result, Tx, sessions, triggers};

/// The work that a key may take, apart from reading the run's event twice. The writer evaluates it.
const KEY_ALLOWANCE: usize = 256 << 10;

#[derive(Default)]
struct ByDeployment(HashMap<(Arc<str>, u32), Option<Arc<CompiledConcurrency>>>);

/// The schedules whose runs must not overlap. It is `None` until they have been read.
#[derive(Default)]
struct ByTrigger(Option<HashMap<Ulid, Overlap>>);

pub(super) struct CompiledConcurrency {
    key: Option<Expression>,
    pub(super) limit: u32,
}

/// Stores the `concurrency` of a flow's newest version.
pub fn set_concurrency(tx: &mut Tx, flow: &str, concurrency: Option<&Concurrency>) -> Result<()> {
    tx.invalidate::<ByDeployment>();
    let sql = "UPDATE deployment SET concurrency = ?2
               WHERE flow = ?1 AND version = (SELECT max(version) FROM deployment WHERE flow = ?1)
               AND concurrency IS NOT ?2";
    tx.execute(sql, params![flow, concurrency.map(to_text).transpose()?])?;
    Ok(())
}

pub(super) fn concurrency(tx: &mut Tx, start: &Start) -> Result<Option<Arc<CompiledConcurrency>>> {
    let deployment = (start.flow.clone(), start.version);
    if let Some(known) = tx.cache::<ByDeployment>().0.get(&deployment) {
        return Ok(known.clone());
    }
    let sql = "SELECT concurrency FROM deployment WHERE flow = ? AND version = ? AND concurrency IS NOT NULL";
    let compiled = match tx.query_one(sql, params![&*start.flow, start.version])? {
        Some(mut row) => {
            let Concurrency { key, limit } = from_text(row.next()?)?;
            Some(Arc::new(CompiledConcurrency { key: key.as_deref().map(Expression::compile).transpose()?, limit }))
        }
        None => None,
    };
    tx.cache::<ByDeployment>().0.insert(deployment, compiled.clone());
    Ok(compiled)
}

/// Empties the cache of the schedules' `overlap`. It must be called whenever a trigger changes.
pub(crate) fn invalidate_overlaps(tx: &mut Tx) {
    tx.invalidate::<ByTrigger>();
}

pub(super) fn overlap(tx: &mut Tx, trigger: Ulid) -> Result<Overlap> {
    if tx.cache::<ByTrigger>().0.is_none() {
        let schedules = triggers::list(tx, None)?.into_iter().filter_map(|trigger| match trigger.spec.kind {
            TriggerKind::Schedule(spec) if !spec.overlap.is_allowed() => Some((trigger.id, spec.overlap)),
            _ => None,
        });
        tx.cache::<ByTrigger>().0 = Some(schedules.collect());
    }
    Ok(tx.cache::<ByTrigger>().0.as_ref().and_then(|all| all.get(&trigger)).copied().unwrap_or_default())
}

impl CompiledConcurrency {
    /// Returns a run's key as text, so that the number 7 and the text "7" are one key. Null gives the empty text.
    pub(super) fn key(&self, tx: &mut Tx, start: &Start) -> Result<String> {
        let Some(expression) = &self.key else { return Ok(String::new()) };
        let session = start.session.map(|session| sessions::as_value(tx, session)).transpose()?.unwrap_or_default();
        let run = json!({ "id": start.id, "flow": start.flow, "version": start.version, "tag": start.tag });
        let scope = KeyScope { start, session, run };
        let allowance = KEY_ALLOWANCE.saturating_add(start.trigger.encoded_len().saturating_mul(2));
        let mut evaluator = Evaluator::new(&scope, start.queued_at).with_allowance(allowance);
        let key = evaluator.operand(expression).map(Operand::into_json);
        let place = format!("the `key` of `concurrency` in flow `{}`", start.flow);
        match key {
            _ if evaluator.is_interrupted() => {
                refuse(Code::EXPRESSION_ERROR, format!("{place} takes too much work; let it read a field of the event"))
            }
            Ok(key) if key.is_null() => Ok(String::new()),
            Ok(key) => Ok(key.as_str().unwrap_or_else(|| key.text()).into_owned()),
            Err(fault) => Err(Fault { message: format!("{place}: {}", fault.message), ..fault }.into()),
        }
    }
}

struct KeyScope<'a> {
    start: &'a Start,
    session: Value,
    run: Value,
}

impl Scope for KeyScope<'_> {
    fn get(&self, name: &str) -> Option<Operand<'_>> {
        match name {
            "trigger" => Some(Operand::Lazy(self.start.trigger.clone())),
            "vars" => Some(Operand::Borrowed(&self.start.vars)),
            "env" => Some(Operand::Borrowed(&self.start.env)),
            "session" => Some(Operand::Borrowed(&self.session)),
            "run" => Some(Operand::Borrowed(&self.run)),
            _ => None,
        }
    }

    fn entropy(&self) -> Vec<u8> {
        self.start.id.to_bytes().to_vec()
    }
}
