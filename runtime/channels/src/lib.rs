//! Turns what senders deliver into events, and replies into what they expect.
