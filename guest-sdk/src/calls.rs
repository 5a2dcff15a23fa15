//! HTTP requests that the host makes at a later time. Needs the request's host in `allow.call`.

pub use crate::wit::call::{Due, Options, Request, Retry};
use crate::{Error, Result, host};

generated_defaults! {
    Options { tags, retry, timeout_ms, idempotency_key }
    Retry { attempts, backoff_ms, max_backoff_ms, on }
}

/// Schedules a call and gives its id.
pub fn schedule(name: &str, request: &Request, due: Due, options: &Options) -> Result<String> {
    host::call::schedule(name, request, due, options).map_err(Error::from_host)
}

/// Withdraws a call, and gives false if it was canceled already.
pub fn cancel(id: &str) -> Result<bool> {
    host::call::cancel(id).map_err(Error::from_host)
}
