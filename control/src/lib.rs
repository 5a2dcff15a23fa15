//! The control database, and connections to libSQL databases.

pub mod db;
