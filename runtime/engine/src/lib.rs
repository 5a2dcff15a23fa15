//! A run of a flow as a state machine without I/O.
