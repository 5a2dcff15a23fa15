//! Calls a table's `before` webhooks without blocking the writer.
//!
//! A write is applied, and each `before` webhook that it meets adds a request to a list. If the list is not empty, the
//! write is undone, the requests are sent while the writer serves others, and the write is applied again. A webhook
//! allows a change only to the row as it was. If the row has changed meanwhile, the webhook is called again.

use std::collections::HashMap;
use std::pin::Pin;
use std::sync::Arc;

use runnel_types::{Code, Fault};

use crate::calls::Spec;
use crate::error::refuse;
use crate::{Actor, Operation, Result, Tx, tables};

/// The most requests that one write may need, which equals the most rows that one operation takes.
const MAX_REQUESTS: usize = 1000;
/// How often a write calls its webhooks. If a row changes during every round, the write fails with `CONFLICT`.
const MAX_ROUNDS: u32 = 5;

/// Sends the requests of `before` webhooks and returns the first refusal. The host supplies it.
pub type HookClient = Arc<dyn Fn(Vec<Spec>) -> Pin<Box<dyn Future<Output = Result<(), Fault>> + Send>> + Send + Sync>;

/// A digest of a webhook and of a row before its change. Together with the operation, these determine the new row.
pub(super) type HookDigest = [u8; 32];

/// What the current operation does when it meets a `before` webhook.
#[derive(Default)]
pub(crate) enum BeforeHookState {
    /// The operation cannot wait for a webhook, so the change is refused.
    #[default]
    Refuse,
    /// The operation belongs to a dry run and will be undone, so the webhook is not called.
    Skip,
    /// The operation uses up one of the `allowed` changes with the same digest, or else adds to `requests`.
    Collect { allowed: HashMap<HookDigest, usize>, requests: Vec<(HookDigest, Spec)> },
}

/// A write, with the responses that its `before` webhooks have given so far.
///
/// The caller runs [`apply`](Self::apply) on the writer. If that returns requests, it waits for the commit, sends them
/// with [`HookRequests::send`], and applies the write again.
pub(crate) struct PendingWrite<O> {
    operation: O,
    /// How many changes with each digest the webhooks have allowed.
    allowed: HashMap<HookDigest, usize>,
    refusal: Option<Fault>,
    rounds: u32,
}

/// The result of one attempt to apply a [`PendingWrite`].
pub(crate) enum WriteProgress<O: Operation> {
    Done(O::Output),
    NeedsHooks(Box<HookRequests<O>>),
}

/// The requests that a write waits for. They may be sent only once all that the write has seen is durable.
pub(crate) struct HookRequests<O> {
    pending: PendingWrite<O>,
    requests: Vec<(HookDigest, Spec)>,
}

impl<O: Operation> PendingWrite<O> {
    pub(crate) fn new(operation: O) -> Self {
        Self { operation, allowed: HashMap::new(), refusal: None, rounds: 0 }
    }

    /// Like [`Self::apply`], and undoes the write if it fails. The commonest writes need no savepoint for that.
    pub(crate) fn apply_atomically(self, tx: &mut Tx, actor: &Actor) -> Result<WriteProgress<O>> {
        if self.rounds == 0 && tx.quota.is_far_from_limit() && self.operation.is_refused_before_changes(tx) {
            return self.operation.apply(tx, actor).map(WriteProgress::Done);
        }
        tx.atomically(|tx| self.apply(tx, actor))
    }

    /// Applies the operation if its webhooks have allowed all of its changes. Otherwise nothing is changed.
    pub(crate) fn apply(self, tx: &mut Tx, actor: &Actor) -> Result<WriteProgress<O>> {
        if let Some(refusal) = self.refusal {
            return Err(refusal.into());
        }
        if !tables::may_have_before_hook(tx)? {
            return tx.enforce_quota(|tx| self.operation.apply(tx, actor)).map(WriteProgress::Done);
        }
        let mut unsent = Vec::new();
        let result = tx.atomically(|tx| {
            tx.before_hooks = BeforeHookState::Collect { allowed: self.allowed.clone(), requests: Vec::new() };
            let (output, before_hooks) =
                (tx.enforce_quota(|tx| self.operation.clone().apply(tx, actor)), std::mem::take(&mut tx.before_hooks));
            match (output?, before_hooks) {
                (_, BeforeHookState::Collect { requests, .. }) if !requests.is_empty() => {
                    unsent = requests;
                    refuse(Code::CONFLICT, "the row changed each time that its webhook was being asked; try again")
                }
                (output, _) => Ok(output),
            }
        });
        match result {
            Err(crate::Error::Refused(_)) if !unsent.is_empty() && self.rounds < MAX_ROUNDS => {
                Ok(WriteProgress::NeedsHooks(Box::new(HookRequests { pending: self, requests: unsent })))
            }
            result => result.map(WriteProgress::Done),
        }
    }
}

impl<O> HookRequests<O> {
    /// Sends the requests, and returns the write with their outcome, ready to be applied again.
    pub(crate) async fn send(self, client: &HookClient) -> PendingWrite<O> {
        let Self { mut pending, requests } = self;
        let (digests, specs): (Vec<_>, _) = requests.into_iter().unzip();
        pending.refusal = client(specs).await.err();
        pending.rounds += 1;
        digests.into_iter().for_each(|digest| *pending.allowed.entry(digest).or_default() += 1);
        pending
    }
}

/// Checks one change against its `before` webhook. Unless the webhook has already allowed the change, `request` is
/// added to those that must be sent.
pub(super) fn require(tx: &mut Tx, digest: HookDigest, request: Spec) -> Result<()> {
    match &mut tx.before_hooks {
        BeforeHookState::Skip => {}
        BeforeHookState::Refuse => {
            let message = format!("this kind of write cannot wait for the `before` webhook `{}`", request.name);
            return refuse(Code::WEBHOOK_FAILED, format!("{message}; write the row through the API or a table node"));
        }
        BeforeHookState::Collect { allowed, requests } => match allowed.get_mut(&digest) {
            Some(left @ 1..) => *left -= 1,
            _ if requests.len() < MAX_REQUESTS => requests.push((digest, request)),
            _ => {
                let message =
                    format!("one write may ask `before` webhooks {MAX_REQUESTS} times; change fewer rows at once");
                return refuse(Code::VALIDATION_ERROR, message);
            }
        },
    }
    Ok(())
}
