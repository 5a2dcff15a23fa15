//! Checks what a run is given against its flow's `input`.

use std::collections::HashMap;
use std::sync::Arc;

use runnel_db::params;
use runnel_flow::InputSchema;

use crate::encoding::from_text;
use crate::journal::Start;
use crate::{Error, Result, Tx};

/// How many versions the cache holds before it is emptied.
const MAX_CACHED: usize = 64;

/// The schemas of flows by name and version. A version never changes, so nothing invalidates them.
#[derive(Default)]
struct Schemas(HashMap<(Arc<str>, u32), Option<InputSchema>>);

/// Fails with `INVALID_INPUT` if the run's version has an `input` that `trigger.payload` does not fit.
pub fn check_input(tx: &mut Tx, start: &Start) -> Result<()> {
    let key = (start.flow.clone(), start.version);
    if !tx.cache::<Schemas>().0.contains_key(&key) {
        let schema = load(tx, start)?;
        let cached = &mut tx.cache::<Schemas>().0;
        if cached.len() >= MAX_CACHED {
            cached.clear();
        }
        cached.insert(key.clone(), schema);
    }
    match tx.cache::<Schemas>().0.get(&key) {
        Some(Some(schema)) => Ok(schema.check(&start.flow, &start.trigger.field("payload"))?),
        _ => Ok(()),
    }
}

fn load(tx: &mut Tx, Start { flow, version, .. }: &Start) -> Result<Option<InputSchema>> {
    let sql = "SELECT input FROM deployment WHERE flow = ? AND version = ? AND input IS NOT NULL";
    let Some(mut row) = tx.query_one(sql, params![&**flow, *version])? else { return Ok(None) };
    let schema = InputSchema::new(&from_text(row.next()?)?);
    schema.map(Some).map_err(|error| Error::Corrupt(format!("the `input` of {flow} v{version}: {error}")))
}
