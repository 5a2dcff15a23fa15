//! Chooses which ready messages to send next, so that a dead endpoint holds only its own share of the connections.
//!
//! Groups take turns, and so do the endpoints of a group. Memory holds only those that have a message on its way.

use std::collections::{HashMap, HashSet};

use runnel_flow::Timestamp;
use runnel_storage::outbox::{self, Message};
use runnel_storage::{Result, Tx};
use ulid::Ulid;

/// Messages on their way to one endpoint.
const PER_ENDPOINT: usize = 64;
/// Up to `shared` messages of a group may be anyone's. The rest is kept for endpoints that have next to none.
const PER_GROUP: Room = Room { shared: 128, most: 192 };
/// The same for a tenant and its groups.
const PER_TENANT: Room = Room { shared: 256, most: 512 };
/// What "next to none" is.
const RESERVED: usize = 4;

struct Room {
    shared: usize,
    most: usize,
}

#[derive(Clone, Default)]
pub(super) struct Lanes {
    in_hand: HashSet<Ulid>,
    groups: HashMap<String, Group>,
    last_group: String,
}

#[derive(Clone, Default)]
struct Group {
    sending: usize,
    endpoints: HashMap<String, usize>,
    last_endpoint: Option<String>,
}

impl Room {
    /// How many more one member may send, when it has `own` of the `all` that are on their way.
    fn left(&self, all: usize, own: usize) -> usize {
        self.shared.saturating_sub(all).max(RESERVED.saturating_sub(own)).min(self.most.saturating_sub(all))
    }
}

impl Lanes {
    pub(super) fn is_empty(&self) -> bool {
        self.in_hand.is_empty()
    }

    pub(super) fn holds(&self, id: Ulid) -> bool {
        self.in_hand.contains(&id)
    }

    pub(super) fn release(&mut self, message: &Message) {
        self.in_hand.remove(&message.id);
        let Some(group) = self.groups.get_mut(&message.group) else { return };
        group.sending -= 1;
        match group.endpoints.get_mut(&message.endpoint) {
            Some(sending @ 2..) => *sending -= 1,
            _ => drop(group.endpoints.remove(&message.endpoint)),
        }
    }

    /// Claims all that there is room for, going once round the groups from where the last round ended.
    pub(super) fn claim(&mut self, tx: &mut Tx, paused: &HashMap<String, Timestamp>) -> Result<Vec<Message>> {
        let mut claimed = Vec::new();
        let start = self.last_group.clone();
        for (mut after, is_second_leg) in [(start.clone(), false), (String::new(), true)] {
            while self.in_hand.len() < PER_TENANT.most
                && let Some(group) = outbox::next_group(tx, &after)?.filter(|next| !is_second_leg || *next <= start)
            {
                if !paused.contains_key(&group) {
                    self.claim_in(tx, &group, &mut claimed)?;
                }
                after = group;
            }
        }
        self.groups.retain(|_, group| group.sending > 0);
        Ok(claimed)
    }

    fn claim_in(&mut self, tx: &mut Tx, name: &str, claimed: &mut Vec<Message>) -> Result<()> {
        let group = self.groups.entry(name.to_owned()).or_default();
        let start = group.last_endpoint.clone();
        for (mut after, is_second_leg) in [(start.clone(), false), (None, true)] {
            let is_in_leg = |next: &String| !is_second_leg || start.as_ref().is_some_and(|start| next <= start);
            while let room @ 1.. = PER_TENANT.left(self.in_hand.len(), group.sending)
                && group.sending < PER_GROUP.most
                && let Some(endpoint) = outbox::next_endpoint(tx, name, after.as_deref())?.filter(is_in_leg)
            {
                let own = group.endpoints.get(&endpoint).copied().unwrap_or(0);
                let room = room.min(PER_GROUP.left(group.sending, own)).min(PER_ENDPOINT - own);
                if room > 0 {
                    let messages = outbox::claim(tx, name, &endpoint, room)?;
                    group.sending += messages.len();
                    group.endpoints.insert(endpoint.clone(), own + messages.len());
                    group.last_endpoint = Some(endpoint.clone());
                    name.clone_into(&mut self.last_group);
                    self.in_hand.extend(messages.iter().map(|message| message.id));
                    claimed.extend(messages);
                }
                after = Some(endpoint);
            }
        }
        Ok(())
    }
}
