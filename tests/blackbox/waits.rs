//! Sleeps, waits and approvals.
