//! Generates the Connect services.

fn main() {}
