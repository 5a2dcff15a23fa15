//! Chooses which ready messages to send next, so that a dead endpoint holds only its own share of the connections.
//!
//! Groups take turns, and so do the endpoints of a group. Memory holds only those that have a message on its way.

use std::collections::{HashMap, HashSet};

use runnel_storage::outbox::{self, Message};
use runnel_storage::{Result, Tx};
use runnel_types::Timestamp;
use ulid::Ulid;

/// Messages on their way to one endpoint.
const PER_ENDPOINT: usize = 64;
/// A group's first 128 may be for any endpoint. The rest is kept for endpoints that have next to none.
const GROUP_SHARED: usize = 128;
const GROUP_MOST: usize = 192;
/// The same for a tenant, whose last places are kept for groups that have next to none.
const TENANT_SHARED: usize = 256;
const TENANT_FOR_ENDPOINTS: usize = 448;
const TENANT_MOST: usize = 512;
/// What "next to none" is.
const RESERVED: usize = 4;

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

/// How many more messages an endpoint may have, given those on their way for the tenant, its group and itself.
fn room(tenant: usize, group: usize, endpoint: usize) -> usize {
    let left = |limit: usize, used: usize| limit.saturating_sub(used);
    let in_group = left(GROUP_SHARED, group).max(left(RESERVED, endpoint).min(left(GROUP_MOST, group)));
    let in_tenant = left(TENANT_SHARED, tenant)
        .max(left(RESERVED, endpoint).min(left(TENANT_FOR_ENDPOINTS, tenant)))
        .max(left(RESERVED, group).min(left(TENANT_MOST, tenant)));
    left(PER_ENDPOINT, endpoint).min(in_group).min(in_tenant)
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
            while self.in_hand.len() < TENANT_MOST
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
            while room(self.in_hand.len(), group.sending, 0) > 0
                && let Some(endpoint) = outbox::next_endpoint(tx, name, after.as_deref())?.filter(is_in_leg)
            {
                let own = group.endpoints.get(&endpoint).copied().unwrap_or(0);
                let room = room(self.in_hand.len(), group.sending, own);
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn places_are_kept_for_endpoints_and_groups_that_have_none() {
        assert_eq!((room(0, 0, 0), room(64, 64, 64)), (64, 0));
        assert_eq!((room(256, 64, 4), room(256, 64, 0)), (0, 4));
        assert_eq!((room(448, 64, 0), room(448, 0, 0)), (0, 4));
        assert_eq!((room(192, 192, 0), room(512, 0, 0)), (0, 0));
    }
}
