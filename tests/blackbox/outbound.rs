//! Outbound HTTP and the egress guard.
