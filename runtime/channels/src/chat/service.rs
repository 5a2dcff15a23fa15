//! The trait that each chat service implements, and the list of the services.

use http::Method;
use runnel_types::chat::Channel;

/// Every chat service.
pub const SERVICES: &[&dyn ChatService] = &[&crate::telegram::Telegram, &crate::whatsapp::Whatsapp];

/// Everything that differs between chat services.
pub trait ChatService: Sync {
    /// The service's name in stored data, which is also the `type` of its triggers.
    fn channel(&self) -> Channel;

    /// The first segment of the service's callback URLs, which have the form `/{prefix}/{trigger id}`.
    fn callback_prefix(&self) -> &'static str;

    /// The HTTP methods that the service uses for its callbacks.
    fn callback_methods(&self) -> &'static [Method];
}
