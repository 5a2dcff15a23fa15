//! Turns a request into the one that a redirect asks for.

use bytes::Bytes;
use http::{HeaderName, Method, header};
use runnel_types::{Code, Fault};
use url::Position;

use crate::{Request, Response, Secret, hosts, secrets};

/// The headers that are removed when a redirect leads to another origin.
const CREDENTIAL_HEADERS: [&str; 5] = ["authorization", "cookie", "x-api-key", "api-key", "x-auth-token"];

/// The header that tells a guest which request an error status answers. The SDK has the same name for it.
const REDIRECTED_HEADER: &str = "runnel-redirected-to";

/// Names the last request of an exchange in its response, if a redirect led to it and it got an error status. The
/// query is left out, since it may hold anything.
pub(super) fn name_last_request(response: &mut Response, last: &Request, was_redirected: bool) {
    response.headers.retain(|(name, _)| name != REDIRECTED_HEADER);
    if was_redirected && response.status >= 400 {
        let place = &last.url[..Position::AfterPath];
        response.headers.push((REDIRECTED_HEADER.to_owned(), format!("{} {place}", last.method)));
    }
}

/// If `response` is a redirect, points `request` at its target and returns `true`.
pub(super) fn follow(request: &mut Request, response: &Response, secrets: &[Secret]) -> Result<bool, Fault> {
    let becomes_get = match response.status {
        301 | 302 => request.method == Method::POST,
        303 => request.method != Method::HEAD,
        307 | 308 => false,
        _ => return Ok(false),
    };
    let Some((_, location)) = response.headers.iter().find(|(name, _)| header::LOCATION == name.as_str()) else {
        return Ok(false);
    };
    let mut target = request.url.join(location).map_err(|error| {
        let host = hosts::name(&request.url);
        Fault::new(Code::HTTP_INVALID_RESPONSE, format!("`{host}` redirected to something that is not a URL: {error}"))
    })?;
    hosts::remove_credentials(&mut target);

    if becomes_get {
        (request.method, request.body) = (Method::GET, Bytes::new());
        for name in ["content-type", "content-encoding", "idempotency-key"] {
            request.headers.remove(name);
        }
    }
    if target.origin() != request.url.origin() {
        let private: Vec<HeaderName> = (request.headers.iter())
            .filter(|(name, value)| {
                CREDENTIAL_HEADERS.contains(&name.as_str()) || secrets::appear_in(secrets, value.as_bytes())
            })
            .map(|(name, _)| name.clone())
            .collect();
        for name in private {
            request.headers.remove(name);
        }
    }
    request.url = target;
    Ok(true)
}
