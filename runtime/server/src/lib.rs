//! The HTTP surface: gateway, Connect API and REST.

pub mod proto;
