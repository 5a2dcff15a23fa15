//! The control database, and connections to libSQL databases.
