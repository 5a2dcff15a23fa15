//! The files of `dashboard/app`, which the build script embeds.

use axum::Router;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS};
use runnel_types::{Code, Fault};

use crate::App;
use crate::rest::{ApiResult, Path};

// `FILES`, by path, and `EDITION`, which changes whenever one of them does.
include!(concat!(env!("OUT_DIR"), "/dashboard.rs"));

/// Nothing inline, nothing from elsewhere, and, by Trusted Types, no way for a script to turn text into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
                      require-trusted-types-for 'script'; trusted-types 'none'";

pub(super) fn routes() -> Router<App> {
    Router::new().route("/", get(page)).route("/dashboard/{edition}/{*path}", get(file))
}

async fn page() -> ApiResult<Response> {
    let page = find("index.html")?.replace("=\"./", &format!("=\"dashboard/{EDITION}/"));
    Ok(answer("text/html; charset=utf-8", "no-cache", page))
}

async fn file(Path((edition, path)): Path<(String, String)>) -> ApiResult<Response> {
    let media_type = match path.rsplit('.').next() {
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/plain; charset=utf-8",
    };
    // A page that was opened before an upgrade still asks for its own edition.
    let caching = if edition == EDITION { "max-age=31536000, immutable" } else { "no-store" };
    Ok(answer(media_type, caching, find(&path)?))
}

fn find(path: &str) -> Result<&'static str, Fault> {
    let found = FILES.iter().find(|(name, _)| *name == path).map(|(_, text)| *text);
    found.ok_or_else(|| {
        Fault::new(Code::ROUTE_NOT_FOUND, format!("the dashboard has no file {path}; load its page again"))
    })
}

fn answer(media_type: &'static str, caching: &'static str, body: impl IntoResponse) -> Response {
    let headers = [
        (CONTENT_TYPE, media_type),
        (CACHE_CONTROL, caching),
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (REFERRER_POLICY, "no-referrer"),
    ];
    // A page that a webhook answered with must get no hold on a dashboard window that it opens.
    (headers, [("cross-origin-opener-policy", "same-origin")], body).into_response()
}
