//! Calls are kept for tests to look at, and never made.

use super::{Result, error, name, with};
use crate::testing::ScheduledCall;
use crate::wit::call::{Due, Options, Request};

pub fn schedule(call: &str, request: &Request, due: Due, options: &Options) -> Result<String> {
    let (name, request, options) = (name("name", call)?, request.clone(), options.clone());
    with(|state| {
        let key = &options.idempotency_key;
        if let Some(first) = state.calls.iter().find(|first| key.is_some() && first.options.idempotency_key == *key) {
            let is_same = (&first.name, &first.request, first.due, &first.options) == (&name, &request, due, &options);
            let conflict = || error("CONFLICT", "this idempotency key belongs to a call that differs");
            return is_same.then(|| first.id.clone()).ok_or_else(conflict);
        }
        let id = state.new_id();
        state.calls.push(ScheduledCall { id: id.clone(), name, request, due, options, canceled: false });
        Ok(id)
    })
}

pub fn cancel(id: &str) -> Result<bool> {
    with(|state| {
        let call = state.calls.iter_mut().find(|call| call.id == id);
        let call = call.ok_or_else(|| error("CALL_NOT_FOUND", format!("there is no call `{id}`")))?;
        Ok(!std::mem::replace(&mut call.canceled, true))
    })
}
