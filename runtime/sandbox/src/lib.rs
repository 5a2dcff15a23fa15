//! Runs WebAssembly nodes within their limits and grants.
