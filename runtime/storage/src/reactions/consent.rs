//! Asks `before` webhooks without holding the writer.
//!
//! An operation is applied, and the webhooks that it meets note their questions. If there are any it is undone, they
//! are asked while the writer serves others, and it is applied again. A consent holds for the row as it was: if
//! that has changed meanwhile, the webhook is asked anew.

use std::collections::HashMap;
use std::pin::Pin;
use std::sync::Arc;

use runnel_types::{Code, Fault};

use crate::calls::Spec;
use crate::error::refuse;
use crate::{Actor, Operation, Result, Tx, tables};

/// The most rows that one operation takes.
const MAX_QUESTIONS: usize = 1000;
/// A row that changes during each of so many requests is too busy for its webhook.
const MAX_ROUNDS: u32 = 5;

/// Sends the requests of `before` webhooks, and gives the first refusal.
pub type Asker = Arc<dyn Fn(Vec<Spec>) -> Pin<Box<dyn Future<Output = Result<(), Fault>> + Send>> + Send + Sync>;

/// A digest of the webhook and of the row before the change. With the operation, that decides the row after it.
pub(super) type Matter = [u8; 32];

/// How the operation in hand deals with `before` webhooks.
#[derive(Default)]
pub(crate) enum Hearing {
    /// It cannot wait for them, so a change that needs their consent is refused.
    #[default]
    Closed,
    /// It will be undone anyway.
    Waived,
    /// It uses up consents, and notes questions once there are none left.
    Open { consents: HashMap<Matter, usize>, questions: Vec<(Matter, Spec)> },
}

/// An operation with the answers that it has had.
pub(crate) struct Petition<O> {
    operation: O,
    consents: HashMap<Matter, usize>,
    refusal: Option<Fault>,
    rounds: u32,
}

/// How an application of a [`Petition`] ended.
pub(crate) enum Turn<O: Operation> {
    Done(O::Output),
    Ask(Box<Questions<O>>),
}

/// What must be asked, once all that the operation has seen is durable.
pub(crate) struct Questions<O> {
    petition: Petition<O>,
    questions: Vec<(Matter, Spec)>,
}

impl<O: Operation> Petition<O> {
    pub(crate) fn new(operation: O) -> Self {
        Self { operation, consents: HashMap::new(), refusal: None, rounds: 0 }
    }

    /// Applies the operation if it has every consent that it needs. Otherwise nothing is changed.
    pub(crate) fn apply(self, tx: &mut Tx, actor: &Actor) -> Result<Turn<O>> {
        if let Some(refusal) = self.refusal {
            return Err(refusal.into());
        }
        tx.quota.allow::<O>()?;
        if !tables::any_asks_first(tx)? {
            return self.operation.apply(tx, actor).map(Turn::Done);
        }
        let mut unasked = Vec::new();
        let result = tx.atomically(|tx| {
            tx.hearing = Hearing::Open { consents: self.consents.clone(), questions: Vec::new() };
            let (output, hearing) = (self.operation.clone().apply(tx, actor), std::mem::take(&mut tx.hearing));
            match (output?, hearing) {
                (_, Hearing::Open { questions, .. }) if !questions.is_empty() => {
                    unasked = questions;
                    refuse(Code::CONFLICT, "the row changed each time that its webhook was being asked; try again")
                }
                (output, _) => Ok(output),
            }
        });
        match result {
            Err(crate::Error::Refused(_)) if !unasked.is_empty() && self.rounds < MAX_ROUNDS => {
                Ok(Turn::Ask(Box::new(Questions { petition: self, questions: unasked })))
            }
            result => result.map(Turn::Done),
        }
    }
}

impl<O> Questions<O> {
    pub(crate) async fn ask(self, asker: &Asker) -> Petition<O> {
        let Self { mut petition, questions } = self;
        let (matters, requests): (Vec<_>, _) = questions.into_iter().unzip();
        petition.refusal = asker(requests).await.err();
        petition.rounds += 1;
        matters.into_iter().for_each(|matter| *petition.consents.entry(matter).or_default() += 1);
        petition
    }
}

/// Uses up a consent to the matter, or else has `request` asked.
pub(super) fn require(tx: &mut Tx, matter: Matter, request: Spec) -> Result<()> {
    match &mut tx.hearing {
        Hearing::Waived => {}
        Hearing::Closed => {
            let message = format!("this kind of write cannot wait for the `before` webhook `{}`", request.name);
            return refuse(Code::WEBHOOK_FAILED, format!("{message}; write the row through the API or a table node"));
        }
        Hearing::Open { consents, questions } => match consents.get_mut(&matter) {
            Some(left @ 1..) => *left -= 1,
            _ if questions.len() < MAX_QUESTIONS => questions.push((matter, request)),
            _ => {
                let message =
                    format!("one write may ask `before` webhooks {MAX_QUESTIONS} times; change fewer rows at once");
                return refuse(Code::VALIDATION_ERROR, message);
            }
        },
    }
    Ok(())
}
