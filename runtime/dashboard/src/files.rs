//! The files of `app`, which the build script embeds.

use axum::response::{IntoResponse, Response};
use http::Method;
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS};
use runnel_server::{ApiResult, Path, Route};
use runnel_types::{Code, Fault};

// This defines `FILES`, which holds each path with its content, and `CONTENT_HASH`, which changes with any file.
include!(concat!(env!("OUT_DIR"), "/files.rs"));

/// The content security policy. It allows nothing inline and nothing from another origin, and through Trusted Types it
/// keeps scripts from turning text into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
                      require-trusted-types-for 'script'; trusted-types 'none'";

pub(super) fn routes() -> Vec<Route> {
    vec![Route::new(Method::GET, "/", page), Route::new(Method::GET, "/dashboard/{hash}/{*path}", file)]
}

async fn page() -> ApiResult<Response> {
    let page = find("index.html")?.replace("=\"./", &format!("=\"dashboard/{CONTENT_HASH}/"));
    Ok(respond("text/html; charset=utf-8", "no-cache", page))
}

async fn file(Path((hash, path)): Path<(String, String)>) -> ApiResult<Response> {
    let media_type = match path.rsplit('.').next() {
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/plain; charset=utf-8",
    };
    // A page that was opened before an upgrade still asks with the old hash, and must not cache the new file under it.
    let caching = if hash == CONTENT_HASH { "max-age=31536000, immutable" } else { "no-store" };
    Ok(respond(media_type, caching, find(&path)?))
}

fn find(path: &str) -> Result<&'static str, Fault> {
    let found = FILES.iter().find(|(name, _)| *name == path).map(|(_, text)| *text);
    found.ok_or_else(|| {
        Fault::new(Code::ROUTE_NOT_FOUND, format!("the dashboard has no file {path}; load its page again"))
    })
}

fn respond(media_type: &'static str, caching: &'static str, body: impl IntoResponse) -> Response {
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
