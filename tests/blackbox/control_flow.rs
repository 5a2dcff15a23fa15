//! Joins, loops, retries and sub-flows.
