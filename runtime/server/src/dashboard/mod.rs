//! The dashboard: its files, and signing in. All else that it does goes through the public API.

mod files;
mod sign_in;

use axum::Router;

use crate::App;

pub(crate) fn routes() -> Router<App> {
    files::routes().merge(sign_in::routes())
}
