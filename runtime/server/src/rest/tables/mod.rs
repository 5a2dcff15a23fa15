//! `/api/tables`.

mod export;
mod import;
mod params;
mod rows;
mod schema;

use axum::Router;
use axum::routing::{get, post};

use crate::App;

pub(super) fn routes() -> Router<App> {
    schema::routes()
        .merge(rows::routes())
        .route("/api/tables/{table}/import", post(import::import))
        .route("/api/tables/{table}/export", get(export::export))
}
