//! Swaps placeholders for secrets as a request leaves, and back again in what returns.

mod escapes;
mod reveal;
mod scrub;

use std::fmt;
use std::sync::Arc;

use memchr::memmem;
pub(crate) use reveal::reveal;
use runnel_types::{Code, Fault};

const NOT_SET: Code = Code::SECRET_NOT_SET;
const HOST_DENIED: Code = Code::SECRET_HOST_DENIED;

/// A secret that a run's flow names.
#[derive(Clone, Debug)]
pub struct Secret {
    /// What the flow calls it.
    pub name: String,
    /// What stands for it in this run. ASCII letters and digits, so that no escaping changes it.
    pub placeholder: String,
    /// `None` if the tenant has not set it.
    pub value: Option<SecretValue>,
    /// The [host patterns](crate::HostPattern) that it may be sent to.
    pub hosts: Vec<String>,
}

/// A secret's value. It cannot be printed or serialised by accident.
#[derive(Clone)]
pub struct SecretValue(Arc<str>);

impl SecretValue {
    /// Wraps a value.
    pub fn new(value: String) -> Self {
        Self(value.into())
    }

    /// The value itself.
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for SecretValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SecretValue(..)")
    }
}

impl Secret {
    fn appears_in(&self, text: &[u8]) -> bool {
        !self.placeholder.is_empty() && memmem::find(text, self.placeholder.as_bytes()).is_some()
    }
}

/// Whether `text` holds any of the secrets' placeholders.
pub(crate) fn appear_in(secrets: &[Secret], text: &[u8]) -> bool {
    secrets.iter().any(|secret| secret.appears_in(text))
}

/// Whether a request was refused for using a secret that it may not.
pub fn is_secret_misuse(fault: &Fault) -> bool {
    fault.is_any(&[NOT_SET, HOST_DENIED])
}
