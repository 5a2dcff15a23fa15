//! The permission checks and other helpers that all host interfaces use.

use std::time::{Duration, Instant};

use runnel_flow::Grants;
use runnel_outbound::host_matches;
use runnel_storage::Operation;
use runnel_types::{Code, Fault, KIB, json};
use serde_json::{Value, json};
use url::Url;

use super::HostResult;
use crate::call::Stop;
use crate::store_data::{CallState, HostState};

/// Host work may hold an async thread for this long, which is about as long as a guest's own code may.
const INLINE_TIME: Duration = Duration::from_millis(2);
/// Parsing JSON of this size takes about [`INLINE_TIME`].
const INLINE_JSON_BYTES: usize = 128 * KIB;
/// A permission error quotes at most this much of a name. No valid name is longer.
const MAX_SHOWN_BYTES: usize = 256;

/// Something that a node's `allow` can grant. The hosts in `allow.http` are not checked here but by the egress guard,
/// which checks every redirect too.
#[derive(Clone, Copy)]
pub(crate) enum Permission<'a> {
    Store(&'a str),
    Link(&'a str),
    Table(&'a str),
    Flow(&'a str),
    Call(&'a Url),
    Respond,
    Session,
}

impl Permission<'_> {
    fn is_granted_by(self, grants: &Grants) -> bool {
        let listed = |names: &[String], name: &str| names.iter().any(|granted| granted == "*" || granted == name);
        match self {
            // Storage trims namespaces, so the trimmed name is the one that is reached.
            Self::Store(namespace) => listed(&grants.store, namespace.trim()),
            Self::Link(namespace) => listed(&grants.link, namespace.trim()),
            Self::Table(table) => listed(&grants.table, table),
            Self::Flow(flow) => listed(&grants.flow, flow),
            Self::Call(url) => host_matches(&grants.call, url),
            Self::Respond => grants.respond,
            Self::Session => grants.session,
        }
    }

    fn denied_error(self) -> Fault {
        let (key, action, name) = match self {
            Self::Store(namespace) => ("store", "use the store namespace", Some(namespace)),
            Self::Link(namespace) => ("link", "use the link namespace", Some(namespace)),
            Self::Table(table) => ("table", "use the table", Some(table)),
            Self::Flow(flow) => ("flow", "start the flow", Some(flow)),
            Self::Call(url) => ("call", "schedule or cancel calls to", Some(url.host_str().unwrap_or_default())),
            Self::Respond => ("respond", "reply", None),
            Self::Session => ("session", "use the session", None),
        };
        let name = name.map(|name| &name[..name.floor_char_boundary(MAX_SHOWN_BYTES)]);
        let message = match name {
            Some(name) => {
                format!("the node may not {action} `{name}`; to let it, give it `allow: {{ {key}: [{name}] }}`")
            }
            None => format!("the node may not {action}; to let it, give it `allow: {{ {key}: true }}`"),
        };
        Fault::new(Code::PERMISSION_DENIED, message).with_details(json!({ "allow": key, "name": name }))
    }
}

impl HostState {
    /// Returns the state of the current call. It fails outside a call, and after the call has been cancelled.
    pub(super) fn current_call(&mut self) -> Result<&mut CallState, Stop> {
        match &mut self.call {
            Some(_) if self.meter.is_abandoned() => Err(Stop::failed(Code::CANCELED, "the node was stopped")),
            Some(call) => Ok(call),
            None => Err(Stop::failed(Code::PERMISSION_DENIED, "host interfaces can be called only from `run`")),
        }
    }

    pub(super) fn permits(&self, permission: Permission) -> bool {
        let grants = self.call.as_ref().and_then(|call| call.grants.as_deref());
        grants.is_none_or(|grants| permission.is_granted_by(grants))
    }

    pub(crate) fn require(&self, permission: Permission) -> Result<(), Fault> {
        if self.permits(permission) { Ok(()) } else { Err(permission.denied_error()) }
    }

    /// Performs a storage operation through the run's journal, which makes it take effect exactly once.
    pub(super) async fn perform<O: Operation>(&mut self, operation: O) -> HostResult<O::Output> {
        let performed = self.current_call()?.journal.call(operation);
        Ok(performed.await?)
    }

    /// Parses JSON text from the guest. `what` names the value in the error message.
    pub(crate) async fn parse(&mut self, what: &str, text: &str) -> Result<Value, Fault> {
        self.parse_within(self.runtime.limits.json_depth, what, text).await
    }

    pub(crate) async fn parse_within(&mut self, depth: usize, what: &str, text: &str) -> Result<Value, Fault> {
        self.move_to_pool_if_large(text.len()).await;
        json::parse(text.as_bytes(), depth)
            .map_err(|fault| Fault { message: format!("the node's {what}: {}", fault.message), ..fault })
    }

    /// Converts a page of results. If that takes long, the rest is converted in the thread pool.
    pub(super) async fn convert<T, U>(&mut self, items: Vec<T>, convert: fn(T) -> U) -> Vec<U> {
        let mut started = Some(Instant::now());
        let mut converted = Vec::with_capacity(items.len());
        for item in items {
            converted.push(convert(item));
            if started.take_if(|started| started.elapsed() > INLINE_TIME).is_some() {
                self.meter.move_to_pool().await;
            }
        }
        converted
    }

    /// Moves the call to the thread pool if parsing this much JSON would block an async thread for too long.
    pub(super) async fn move_to_pool_if_large(&mut self, bytes: usize) {
        if bytes > INLINE_JSON_BYTES {
            self.meter.move_to_pool().await;
        }
    }
}
