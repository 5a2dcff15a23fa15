//! `/api/tables`.

mod params;
mod rows;
mod schema;

use axum::Router;

use crate::App;

pub(super) fn routes() -> Router<App> {
    schema::routes().merge(rows::routes())
}
