//! Turns what senders deliver into the value of `trigger`, and a node's replies into what senders expect.
//! No I/O and no clock.

pub mod chat;
pub mod internal;
pub mod schedule;
pub mod telegram;
pub mod webhook;
pub mod whatsapp;
