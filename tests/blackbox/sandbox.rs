//! Grants, and the limits on a node.
