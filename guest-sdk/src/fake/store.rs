//! The `store` interface in memory.

use super::{
    MAX_LIMIT, NamespaceCount, Result, State, count_namespaces, error, invalid, limit, name, once, page, with,
};
use crate::wit::store::{Counter, Entry, ListOptions, Number, Page, SetOptions, ValueType, Written};
use crate::{Timestamp, json};

/// A year.
const MAX_TTL_SECONDS: u64 = 31_536_000;
/// The server's default.
const MAX_VALUE_BYTES: usize = 256 * 1024;

type Address = (String, String);

fn address(namespace: &str, key: &str) -> Result<Address> {
    Ok((name("namespace", namespace)?, name("key", key)?))
}

impl State {
    fn live_entries(&mut self) -> &mut std::collections::BTreeMap<Address, Entry> {
        let now = self.now;
        self.entries.retain(|_, entry| entry.expires_at.is_none_or(|time| time > now));
        &mut self.entries
    }

    fn write(&mut self, address: Address, value: String, value_type: ValueType, expires_at: Option<Timestamp>) -> u64 {
        let (store_id, revision, created_at) = match self.live_entries().remove(&address) {
            Some(old) => (old.store_id, old.revision + 1, old.created_at),
            None => (self.new_id(), 1, self.now),
        };
        let ((namespace, key), updated_at) = (address.clone(), self.now);
        let entry = Entry { store_id, namespace, key, value, value_type, revision, expires_at, created_at, updated_at };
        self.entries.insert(address, entry);
        revision
    }
}

pub fn get(namespace: &str, key: &str) -> Result<Option<Entry>> {
    let address = address(namespace, key)?;
    Ok(with(|state| state.live_entries().get(&address).cloned()))
}

pub fn set(namespace: &str, key: &str, value: &str, options: &SetOptions) -> Result<Written> {
    let address = address(namespace, key)?;
    if value.len() > MAX_VALUE_BYTES {
        return Err(invalid(format!("`value` may have at most {MAX_VALUE_BYTES} bytes")));
    }
    if options.ttl_seconds.is_some_and(|ttl| !(1..=MAX_TTL_SECONDS).contains(&ttl)) {
        return Err(invalid(format!("`ttl_seconds` must be from 1 to {MAX_TTL_SECONDS}")));
    }
    once("store.set", namespace, options.idempotency_key.as_deref(), |state| {
        let revision = state.live_entries().get(&address).map_or(0, |entry| entry.revision);
        if let Some(expected) = options.if_revision.filter(|&expected| expected != revision) {
            return Err(error("CONFLICT", format!("`{key}` is at revision {revision}, not {expected}")));
        }
        let expires_at = options.ttl_seconds.map(|ttl| state.now.saturating_add_unsigned(ttl * 1000));
        let revision = state.write(address, value.into(), options.value_type.unwrap_or(ValueType::Json), expires_at);
        Ok(Written { revision, created: revision == 1 })
    })
}

pub fn delete(namespace: &str, key: &str, idempotency_key: Option<&str>) -> Result<bool> {
    let address = address(namespace, key)?;
    once("store.delete", namespace, idempotency_key, |state| Ok(state.live_entries().remove(&address).is_some()))
}

pub fn increment(
    namespace: &str,
    key: &str,
    by: Number,
    initial: Number,
    idempotency_key: Option<&str>,
) -> Result<Counter> {
    let address = address(namespace, key)?;
    once("store.increment", namespace, idempotency_key, |state| {
        let (start, expires_at) = match state.live_entries().get(&address) {
            Some(entry) => {
                let stored = json::parse::<serde_json::Number>(&entry.value);
                (stored.map_err(|_| invalid(format!("`{key}` does not hold a number")))?.into(), entry.expires_at)
            }
            None => (initial, None),
        };
        let value = match (start, by) {
            (Number::Int(a), Number::Int(b)) => Number::Int(a.checked_add(b).ok_or_else(|| invalid("overflow"))?),
            (a, b) => Number::Float(a.as_f64() + b.as_f64()),
        };
        let revision = state.write(address, serde_json::json!(value).to_string(), ValueType::Number, expires_at);
        Ok(Counter { value, revision })
    })
}

pub fn list_entries(namespace: &str, options: &ListOptions) -> Result<Page> {
    let namespace = name("namespace", namespace)?;
    let wanted = |entry: &&Entry| {
        entry.namespace == namespace
            && entry.key.starts_with(options.prefix.as_deref().unwrap_or_default())
            && Some(&entry.key) > options.cursor.as_ref()
    };
    let entries = with(|state| state.live_entries().values().filter(wanted).cloned().collect());
    let (items, next_cursor) = page(entries, limit(options.limit, MAX_LIMIT)?, |entry: &Entry| &entry.key);
    Ok(Page { items, next_cursor })
}

pub fn list_namespaces() -> Result<Vec<NamespaceCount>> {
    Ok(with(|state| count_namespaces(state.live_entries().values().map(|entry| &entry.namespace))))
}
