//! The `ai` node.
