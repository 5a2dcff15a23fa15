//! What becomes of the message at the head of a chat's queue.

use std::sync::Arc;

use runnel_db::params;
use runnel_types::{Cause, Code, Fault};
use ulid::Ulid;

use super::{Incoming, Listener, outgoing, transcript};
use crate::executions::{self, Ending};
use crate::journal::{Audience, Start};
use crate::sessions::{self, SessionRequest};
use crate::{Error, Result, Tx, tags, waits};

/// Numbers are places among the message's listeners.
pub(super) enum Turn {
    /// A run is at work, and may yet ask for the message.
    Later(usize),
    Answer {
        listener: usize,
        wait: Ulid,
        run: Ulid,
    },
    /// The unfinished runs of each listener.
    Cancel(Vec<(usize, Vec<Ulid>)>),
    Start(usize),
    /// Nobody wants it.
    Pass,
}

impl Turn {
    /// Whose the message is, as far as can be told.
    pub(super) fn listener(&self) -> Option<usize> {
        match self {
            Self::Later(listener) | Self::Answer { listener, .. } | Self::Start(listener) => Some(*listener),
            Self::Cancel(_) | Self::Pass => None,
        }
    }
}

pub(super) fn whose(tx: &mut Tx, incoming: &Incoming) -> Result<Turn> {
    let (mut waiting, mut canceled) = (Vec::new(), Vec::new());
    for (at, listener) in incoming.listeners.iter().enumerate() {
        let Some(session) = sessions::active(tx, listener.trigger, &incoming.chat)? else { continue };
        let sql = "SELECT id, execution_id FROM wait WHERE session_id = ? ORDER BY id LIMIT 1";
        match tx.query_one(sql, params![session])? {
            Some(mut row) if listener.answers => waiting.push((row.next::<Ulid>()?, row.next::<Ulid>()?, at)),
            None if sessions::is_busy(tx, session)? => return Ok(Turn::Later(at)),
            _ => {}
        }
        if listener.cancels {
            let runs = sessions::unfinished_runs(tx, session)?;
            canceled.extend((!runs.is_empty()).then_some((at, runs)));
        }
    }
    // Of several flows that wait, a person is answering the one that asked last.
    Ok(match waiting.into_iter().max() {
        _ if !canceled.is_empty() => Turn::Cancel(canceled),
        // An edit changes something that was said before the question.
        Some(_) if incoming.event["edited"] == true => Turn::Pass,
        Some((wait, run, listener)) => Turn::Answer { listener, wait, run },
        None => incoming.listeners.iter().position(|listener| listener.starts).map_or(Turn::Pass, Turn::Start),
    })
}

pub(super) fn take(tx: &mut Tx, incoming: Incoming, turn: Turn) -> Result<()> {
    match turn {
        Turn::Later(_) | Turn::Pass => Ok(()),
        Turn::Answer { listener, wait, run } => {
            hear(tx, &incoming, listener, run)?;
            waits::settle(tx, wait, &Cause::Answer(incoming.event))
        }
        Turn::Start(at) => {
            let Listener { trigger, flow, tag, .. } = &incoming.listeners[at];
            let binding = match tags::resolve(tx, flow, tag) {
                Err(Error::Refused(fault)) => {
                    tracing::warn!(%trigger, %fault, "a chat message started no run");
                    return Ok(());
                }
                binding => binding?,
            };
            let id = tx.new_id();
            let (trigger_id, session) = (Some(*trigger), Some(hear(tx, &incoming, at, id)?));
            let start = binding.start(id, tx.now(), Arc::new(incoming.event));
            executions::create(
                tx,
                Start { trigger_id, session, audience: Audience::Chat(incoming.channel), ..start },
                Vec::new(),
            )
        }
        Turn::Cancel(canceled) => {
            let command = incoming.event["command"].as_str().unwrap_or_default();
            let ending = Ending::Canceled(Fault::new(
                Code::CANCELED,
                format!("the run was canceled by `{command}` in its chat"),
            ));
            let mut reply = None;
            for (at, runs) in canceled {
                let session = hear(tx, &incoming, at, runs[0])?;
                reply = reply.or(incoming.listeners[at].cancel_reply.clone().map(|reply| (session, runs[0], reply)));
                runs.into_iter().try_for_each(|run| executions::abort(tx, run, &ending))?;
            }
            reply.map_or(Ok(()), |(session, run, reply)| outgoing::say(tx, incoming.channel, session, run, reply))
        }
    }
}

/// Adds the message to the listener's session, and names that. Limits were judged when the message arrived.
fn hear(tx: &mut Tx, incoming: &Incoming, listener: usize, run: Ulid) -> Result<Ulid> {
    let Listener { trigger, ttl_ms, .. } = incoming.listeners[listener];
    let request = SessionRequest::unlimited(incoming.chat.clone(), ttl_ms);
    let session = sessions::join(tx, trigger, &request)?;
    tx.execute("UPDATE session SET bot = ?1 WHERE id = ?2 AND bot IS NOT ?1", params![incoming.bot, session])?;
    transcript::add_heard(tx, session, run, &incoming.event).map(|()| session)
}
