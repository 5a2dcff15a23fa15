//! Schedule triggers.
