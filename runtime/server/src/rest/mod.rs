//! The REST API under `/api`.

mod approvals;
mod error;
mod extract;
mod tables;

pub(crate) use error::{ApiError, ApiResult};
pub(crate) use extract::{JsonBody, Path, Query};

pub(crate) fn routes() -> axum::Router<crate::App> {
    approvals::routes().merge(tables::routes())
}
