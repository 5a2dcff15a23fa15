//! The tenant database.
