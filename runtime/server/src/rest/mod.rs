//! The REST API under `/api`.

mod approvals;
mod calls;
mod data;
mod error;
mod events;
mod extract;
mod links;
mod openapi;
mod pipes;
mod store;
mod tables;
mod tenants;

pub(crate) use error::{ApiError, ApiResult};
pub(crate) use extract::{JsonBody, Path, Query};

pub(crate) fn routes() -> axum::Router<crate::App> {
    approvals::routes()
        .merge(calls::routes())
        .merge(events::routes())
        .merge(store::routes())
        .merge(links::routes())
        .merge(data::routes())
        .merge(openapi::routes())
        .merge(tables::routes())
        .merge(pipes::routes())
        .merge(tenants::routes())
}
