//! The dashboard: its files, and signing in. Everything else that it does goes through the public API.
//!
//! The binary calls [`routes`] once and passes the result to [`runnel_server::serve`], so the server does not depend on
//! this crate.

mod files;
mod sign_in;

use runnel_server::Route;

/// Returns the dashboard's entries for the server's table of routes.
pub fn routes() -> Vec<Route> {
    files::routes().into_iter().chain(sign_in::routes()).collect()
}
