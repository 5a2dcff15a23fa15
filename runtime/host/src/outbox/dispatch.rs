//! The task that sends a tenant's messages. It exists only while there are some, and keeps the tenant open.
//!
//! Each round is one transaction: it stores how attempts ended, and claims what there is then room for.

use std::collections::HashMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use runnel_storage::outbox::{self, Message};
use runnel_storage::{Result, Tx};
use runnel_types::Timestamp;
use tokio::sync::{Mutex as AsyncMutex, Notify};
use tokio::task::JoinSet;

use super::lanes::Lanes;
use super::pace::{Meter, millis};
use super::{Attempt, Verdict, sender_of};
use crate::Tenant;
use crate::host::MAX_SLEEP;

/// The pause after a round has failed, so that a broken database is not hammered.
const RETRY_PAUSE: Duration = Duration::from_millis(500);

/// What a tenant keeps of its dispatcher between bursts of messages.
#[derive(Default)]
pub(crate) struct Dispatcher {
    /// Whether messages may have become ready since the last round began.
    has_news: AtomicBool,
    news: Notify,
    /// Held by the task.
    running: Arc<AsyncMutex<()>>,
    keys: Mutex<Meter>,
    groups: Mutex<Meter>,
    /// Until when groups send nothing.
    paused: Mutex<HashMap<String, Timestamp>>,
}

/// What became of a claimed message.
enum Ending {
    Tried(Attempt),
    /// It may not leave before this time, and has used up no attempt.
    Deferred(Timestamp),
}

type Ended = Arc<(Message, Ending)>;

impl Dispatcher {
    /// Has the tenant's ready messages sent.
    pub(crate) fn wake(tenant: &Arc<Tenant>) {
        if !tenant.outbox.has_news.swap(true, Ordering::SeqCst) {
            tenant.outbox.news.notify_one();
        }
        Self::start(tenant);
    }

    /// Waits, once the host is stopping, until the messages on their way have ended and that is stored.
    pub(crate) async fn drain(&self) {
        drop(self.running.lock().await);
    }

    fn start(tenant: &Arc<Tenant>) {
        let Ok(running) = tenant.outbox.running.clone().try_lock_owned() else { return };
        let tenant = tenant.keep_open();
        tokio::spawn(async move {
            run(&tenant).await;
            drop(running);
            tenant.lifecycle.touch(tenant.now());
            // News that came as the task was leaving is passed on to the next.
            if tenant.outbox.has_news.load(Ordering::SeqCst) && !tenant.lifecycle.closing.is_cancelled() {
                Self::start(&tenant);
            }
        });
    }

    /// The groups that are paused now.
    pub(crate) fn pauses(&self, now: Timestamp) -> HashMap<String, Timestamp> {
        let mut paused = self.paused.lock();
        paused.retain(|_, until| *until > now);
        paused.clone()
    }
}

async fn run(tenant: &Arc<Tenant>) {
    let dispatcher = &tenant.outbox;
    let (mut lanes, mut sending, mut ended) = (Lanes::default(), JoinSet::new(), Vec::<Ended>::new());
    // A crash, or a commit whose outcome is unknown, may have left messages claimed by nobody.
    let mut must_reclaim = true;
    loop {
        dispatcher.has_news.store(false, Ordering::SeqCst);
        let (is_ready, paused) = (!tenant.lifecycle.closing.is_cancelled(), dispatcher.pauses(tenant.now()));
        let resume_at = paused.values().min().copied().filter(|_| is_ready);
        let round =
            Round { lanes: lanes.clone(), ended: ended.clone(), must_reclaim, paused: is_ready.then_some(paused) };
        match tenant.database().write(move |tx| round.apply(tx)).await {
            Ok((after, claimed)) => {
                (lanes, must_reclaim) = (after, false);
                ended.clear();
                for message in claimed {
                    sending.spawn(send(tenant.clone(), message));
                }
            }
            Err(_) if tenant.lifecycle.closing.is_cancelled() => return,
            Err(runnel_storage::Error::Closed) => return,
            Err(error) => {
                tracing::error!(tenant = tenant.name(), %error, "the outbox cannot be updated; trying again");
                must_reclaim = true;
                tokio::time::sleep(RETRY_PAUSE).await;
                continue;
            }
        }
        if lanes.is_empty() && resume_at.is_none() {
            return;
        }
        let pause = resume_at.map_or(MAX_SLEEP, |at| until(at, tenant.now()).min(MAX_SLEEP));
        tokio::select! {
            biased;
            Some(first) = sending.join_next() => ended.extend(first),
            () = dispatcher.news.notified() => {}
            () = tokio::time::sleep(pause) => {}
            () = tenant.lifecycle.closing.cancelled(), if is_ready => {}
        }
        ended.extend(std::iter::from_fn(|| sending.try_join_next()).flatten());
    }
}

fn until(time: Timestamp, now: Timestamp) -> Duration {
    Duration::from_millis(time.saturating_sub(now).try_into().unwrap_or(0))
}

/// Works on a copy of the lanes, which counts only if the transaction commits.
struct Round {
    lanes: Lanes,
    ended: Vec<Ended>,
    must_reclaim: bool,
    /// `None` if nothing more is to be claimed.
    paused: Option<HashMap<String, Timestamp>>,
}

impl Round {
    fn apply(self, tx: &mut Tx) -> Result<(Lanes, Vec<Message>)> {
        let Self { mut lanes, ended, must_reclaim, paused } = self;
        for (message, ending) in ended.iter().map(Arc::as_ref) {
            settle(tx, message, ending)?;
            lanes.release(message);
        }
        if must_reclaim {
            outbox::reclaim(tx, |id| lanes.holds(id))?;
        }
        let mut claimed = paused.map(|paused| lanes.claim(tx, &paused)).transpose()?.unwrap_or_default();
        for message in &mut claimed {
            hook(tx, message.id, |tx| sender_of(message.kind).begin(tx, message))?;
        }
        Ok((lanes, claimed))
    }
}

fn settle(tx: &mut Tx, message: &Message, ending: &Ending) -> Result<()> {
    let attempt = match ending {
        Ending::Deferred(at) => return outbox::postpone(tx, message.id, message.attempt, *at).map(drop),
        Ending::Tried(attempt) => attempt,
    };
    let was_open = match attempt.verdict {
        Verdict::Delivered | Verdict::Failed => outbox::finish(tx, message)?,
        Verdict::Retry { after, .. } => {
            let at = tx.now().saturating_add(millis(after));
            outbox::postpone(tx, message.id, message.attempt.saturating_add(1), at)?
        }
    };
    if was_open { hook(tx, message.id, |tx| sender_of(message.kind).settle(tx, message, attempt)) } else { Ok(()) }
}

/// Runs a sender's hook. One that can never succeed must not hold up the tenant's other messages.
fn hook(tx: &mut Tx, message: ulid::Ulid, work: impl FnOnce(&mut Tx) -> Result<()>) -> Result<()> {
    match work(tx) {
        Err(error) if !error.is_transient() => {
            tracing::error!(%message, %error, "what happened to a message could not be recorded");
            Ok(())
        }
        result => result,
    }
}

async fn send(tenant: Arc<Tenant>, message: Message) -> Ended {
    if let Some(at) = await_turn(&tenant, &message).await {
        return Arc::new((message, Ending::Deferred(at)));
    }
    let attempt = AssertUnwindSafe(sender_of(message.kind).send(&tenant, &message)).catch_unwind().await;
    let attempt = attempt.unwrap_or(Attempt { verdict: Verdict::Failed, report: serde_json::Value::Null });
    if let Verdict::Retry { after, pause_group: true } = attempt.verdict {
        let at = tenant.now().saturating_add(millis(after));
        let mut paused = tenant.outbox.paused.lock();
        paused.entry(message.group.clone()).and_modify(|until| *until = at.max(*until)).or_insert(at);
    }
    Arc::new((message, Ending::Tried(attempt)))
}

/// Waits for the group's rate to allow the message, or gives the time until which it has to go back.
///
/// A key's wait is spent in the timer table, where it takes no room from the group's other keys.
async fn await_turn(tenant: &Tenant, message: &Message) -> Option<Timestamp> {
    let (dispatcher, pacing, now) = (&tenant.outbox, sender_of(message.kind).pacing(message), tenant.now());
    let key = message.order_key.as_ref().zip(pacing.key).map(|(key, rate)| (format!("{} {key}", message.group), rate));
    if let Some(turn) = key.as_ref().map(|(key, rate)| dispatcher.keys.lock().next_turn(key, *rate, now))
        && turn > now
    {
        return Some(turn);
    }
    if let Some(rate) = pacing.group {
        let turn = dispatcher.groups.lock().book(&message.group, rate, now);
        if turn > now {
            tokio::time::sleep(until(turn, now)).await;
        }
        let pause = dispatcher.paused.lock().get(&message.group).copied();
        if let Some(until) = pause.filter(|until| *until > tenant.now()) {
            return Some(until);
        }
    }
    if let Some((key, rate)) = key {
        dispatcher.keys.lock().book(&key, rate, tenant.now());
    }
    None
}
