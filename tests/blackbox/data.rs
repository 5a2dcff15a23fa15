//! Store, links and tables.
