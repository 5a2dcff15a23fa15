//! The operations of a dry run, whose changes are seen by its later operations but never stored.
//!
//! A savepoint cannot stay open while other runs use the writer. So each call first applies the dry run's earlier
//! changes again, with the same times and ids, then applies its own operation, and rolls all of it back.

use std::sync::Arc;

use parking_lot::Mutex;
use runnel_types::{Code, Timestamp};

use crate::error::refuse;
use crate::reactions::BeforeHookState;
use crate::{Actor, Database, Ids, Operation, Result, Tx};

/// The number of changes is limited, because each call repeats all earlier ones on the tenant's writer.
const MAX_CHANGES: usize = 200;

type Change = Box<dyn Fn(&mut Tx) -> Result<()> + Send>;

/// The writes that a dry run has made so far.
#[derive(Default)]
pub(super) struct Changes {
    /// The time and the ids that the first change started from.
    origin: Option<(Timestamp, Ids)>,
    applied: Vec<Change>,
}

pub(super) async fn perform<O: Operation>(
    database: &Database,
    changes: Arc<Mutex<Changes>>,
    operation: O,
    actor: Actor,
) -> Result<O::Output> {
    database
        .write(move |tx| {
            let real_ids = tx.ids.clone();
            tx.before_hooks = BeforeHookState::Skip;
            let result = tx.dry_run(|tx| changes.lock().perform(tx, operation, actor));
            tx.before_hooks = BeforeHookState::Refuse;
            tx.ids = real_ids;
            result
        })
        .await
}

impl Changes {
    fn perform<O: Operation>(&mut self, tx: &mut Tx, operation: O, actor: Actor) -> Result<O::Output> {
        if O::WRITES && self.applied.len() >= MAX_CHANGES {
            return refuse(
                Code::DRY_RUN,
                format!("a dry run makes at most {MAX_CHANGES} changes; test with less data"),
            );
        }
        (tx.now, tx.ids) = self
            .origin
            .get_or_insert_with(|| {
                // Once one id has been made at this time, every later id is the previous one plus 1, and so is
                // repeatable.
                let mut ids = Ids::default();
                ids.next(tx.now);
                (tx.now, ids)
            })
            .clone();
        self.applied.iter().try_for_each(|change| change(tx))?;
        let output = operation.clone().apply(tx, &actor)?;
        if O::WRITES {
            self.applied.push(Box::new(move |tx| operation.clone().apply(tx, &actor).map(drop)));
        }
        Ok(output)
    }
}
