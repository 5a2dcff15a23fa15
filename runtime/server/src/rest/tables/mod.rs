//! `/api/tables`.

mod export;
mod import;
mod params;
mod rows;
mod schema;

use crate::Route;

pub(super) fn routes() -> Vec<Route> {
    [schema::routes(), import::routes(), export::routes(), rows::routes()].into_iter().flatten().collect()
}
