//! Requests through `wasi:http`.

use serde::Deserialize;
use wasip2::http::outgoing_handler;
use wasip2::http::types::{
    ErrorCode, Fields, IncomingResponse, Method, OutgoingBody, OutgoingRequest, RequestOptions, Scheme, http_error_code,
};
use wasip2::io::streams::StreamError;

use super::{Request, Response};
use crate::{Error, Json, Result, json};

/// The most that `blocking-write-and-flush` takes.
const WRITE_BYTES: usize = 4096;
/// Large enough that a big response takes few calls.
const READ_BYTES: u64 = 256 * 1024;

pub fn send(request: &Request) -> Result<Response> {
    let outgoing = head(request)?;
    let body = outgoing.body().map_err(|()| broken("the request's body"))?;
    let pending = outgoing_handler::handle(outgoing, request.timeout_ms.and_then(options)).map_err(named)?;
    // Writing fails when the host has refused the request, and the response then says why.
    let _ = write(body, &request.body);
    pending.subscribe().block();
    let response = pending.get().and_then(Result::ok).ok_or_else(|| broken("the response"))?;
    read(&response.map_err(named)?)
}

fn options(timeout_ms: u64) -> Option<RequestOptions> {
    let options = RequestOptions::new();
    options.set_first_byte_timeout(Some(timeout_ms.saturating_mul(1_000_000))).ok()?;
    Some(options)
}

fn head(request: &Request) -> Result<OutgoingRequest> {
    let bad_url = || Error::invalid("url", format!("`{}` is not an http:// or https:// URL", request.url));
    let (scheme, rest) = match request.url.trim().split_once("://") {
        Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => (Scheme::Http, rest),
        Some((scheme, rest)) if scheme.eq_ignore_ascii_case("https") => (Scheme::Https, rest),
        _ => return Err(bad_url()),
    };
    let rest = rest.split_once('#').map_or(rest, |(rest, _fragment)| rest);
    let (authority, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));

    let headers = Fields::new();
    for (name, value) in &request.headers {
        // The value may be a credential, so it stays out of the message.
        headers.append(&name.to_ascii_lowercase(), value.as_bytes()).map_err(|_| {
            Error::invalid("headers", format!("`{name}` is set by the host, or has a character that HTTP forbids"))
        })?;
    }
    let outgoing = OutgoingRequest::new(headers);
    let bad_method = |()| Error::invalid("method", format!("`{}` is not an HTTP method", request.method));
    outgoing.set_method(&method(&request.method)).map_err(bad_method)?;
    outgoing
        .set_scheme(Some(&scheme))
        .and_then(|()| outgoing.set_authority(Some(authority)))
        .and_then(|()| outgoing.set_path_with_query(Some(&request_target(path))))
        .map_err(|()| bad_url())?;
    Ok(outgoing)
}

fn method(name: &str) -> Method {
    match name {
        "GET" => Method::Get,
        "HEAD" => Method::Head,
        "POST" => Method::Post,
        "PUT" => Method::Put,
        "PATCH" => Method::Patch,
        "DELETE" => Method::Delete,
        "OPTIONS" => Method::Options,
        other => Method::Other(other.to_owned()),
    }
}

/// Encodes what may not stand in a request line, as a browser does, and leaves existing escapes alone.
fn request_target(path: &str) -> String {
    let mut target = String::from(if path.starts_with('/') { "" } else { "/" });
    for byte in path.bytes() {
        if byte.is_ascii_graphic() && !b"\"<>`".contains(&byte) {
            target.push(byte.into());
        } else {
            target.push_str(&format!("%{byte:02X}"));
        }
    }
    target
}

fn write(body: OutgoingBody, bytes: &[u8]) -> Option<()> {
    let stream = body.write().ok()?;
    bytes.chunks(WRITE_BYTES).try_for_each(|chunk| stream.blocking_write_and_flush(chunk)).ok()?;
    drop(stream);
    OutgoingBody::finish(body, None).ok()
}

fn read(response: &IncomingResponse) -> Result<Response> {
    let header = |(name, value): (String, Vec<u8>)| (name.to_ascii_lowercase(), String::from_utf8_lossy(&value).into());
    let headers = response.headers().entries().into_iter().map(header).collect();
    let incoming = response.consume().map_err(|()| broken("the response's body"))?;
    let stream = incoming.stream().map_err(|()| broken("the response's body"))?;
    let mut body = Vec::new();
    loop {
        match stream.blocking_read(READ_BYTES) {
            Ok(chunk) => body.extend(chunk),
            Err(StreamError::Closed) => return Ok(Response { status: response.status(), headers, body }),
            Err(StreamError::LastOperationFailed(error)) => {
                return Err(http_error_code(&error).map_or_else(|| broken("the rest of the response"), named));
            }
        }
    }
}

/// `wasi:http` has no room for Runnel's codes, so the host sends its errors as JSON in `internal-error`.
fn named(code: ErrorCode) -> Error {
    #[derive(Deserialize)]
    struct Refusal {
        code: String,
        message: String,
        details: Option<Json>,
    }

    if let ErrorCode::InternalError(Some(text)) = &code
        && let Ok(Refusal { code, message, details }) = json::parse(text)
    {
        return Error { details, ..Error::new(code, message) };
    }
    Error::new("HTTP_ERROR", format!("the request failed: {code}"))
}

fn broken(what: &str) -> Error {
    Error::new("HTTP_ERROR", format!("the host did not give {what}"))
}
