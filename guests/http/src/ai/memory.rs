//! A conversation's earlier turns, kept in the session.

use runnel_sdk::{Error, Json, Result, Value, session};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::provider::message;

const DEFAULT_NAME: &str = "default";
/// Every turn kept is paid for again in each request.
const DEFAULT_TURNS: usize = 20;
/// Half of the default limit on a stored value, so that a long conversation forgets rather than fails.
const MAX_BYTES: usize = 128 * 1024;

#[derive(Deserialize, JsonSchema)]
#[serde(untagged, deny_unknown_fields, expecting = "expected true, a name or {name, turns}")]
pub enum Memory {
    Switch(bool),
    Named(String),
    Full { name: Option<String>, turns: Option<usize> },
}

/// Only text is kept, so a conversation can move between providers and no tool call is parted from its result.
#[derive(Deserialize, Serialize)]
struct Turn {
    user: String,
    assistant: String,
}

pub struct History {
    name: String,
    max_turns: usize,
    turns: Vec<Turn>,
}

pub fn open(memory: Option<&Memory>) -> Result<Option<History>> {
    let (name, max_turns) = match memory {
        None | Some(Memory::Switch(false)) => return Ok(None),
        Some(Memory::Switch(true)) => (None, None),
        Some(Memory::Named(name)) => (Some(name.as_str()), None),
        Some(Memory::Full { name, turns }) => (name.as_deref(), *turns),
    };
    // Found out before any tokens are spent.
    if session::current()?.is_none() {
        return Err(Error::new("NO_SESSION", "`memory` needs a session; give the flow's trigger a `session`"));
    }
    let name = format!("ai:{}", name.unwrap_or(DEFAULT_NAME));
    let turns = session::memory(&name)?.unwrap_or_default();
    Ok(Some(History { name, max_turns: max_turns.unwrap_or(DEFAULT_TURNS), turns }))
}

impl History {
    pub fn messages(&self) -> Vec<Value> {
        let recent = &self.turns[self.turns.len().saturating_sub(self.max_turns)..];
        recent.iter().flat_map(|turn| [message("user", &turn.user), message("assistant", &turn.assistant)]).collect()
    }

    pub fn append(self, user: &str, assistant: &str) -> Result<()> {
        // An API refuses a history with an empty message in it.
        if assistant.trim().is_empty() {
            return Ok(());
        }
        // Read again, since a tool or another branch may have added turns meanwhile.
        let mut turns: Vec<Json> = session::memory(&self.name)?.unwrap_or_default();
        turns.push(Json::of(&Turn { user: user.into(), assistant: assistant.into() })?);
        let mut bytes = 0;
        let fits = |turn: &&Json| {
            bytes += turn.text().len();
            bytes <= MAX_BYTES
        };
        let kept = turns.iter().rev().take(self.max_turns).take_while(fits).count();
        // One turn that is too large to keep should not wipe out the others.
        if kept == 0 { Ok(()) } else { session::set_memory(&self.name, &turns[turns.len() - kept..]) }
    }
}
