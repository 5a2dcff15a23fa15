//! Webhook sessions.
