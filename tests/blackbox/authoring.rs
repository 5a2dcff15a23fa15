//! Writing, building and deploying a custom node.
