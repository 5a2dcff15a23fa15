//! Webhooks: `/t/{id}` and `/t/{tenant}/{path}`.

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::request::Parts;
use http::{HeaderName, HeaderValue, Request, StatusCode};
use hyper::body::Incoming;
use percent_encoding::percent_decode_str;
use runnel_channels::webhook;
use runnel_host::Answer;
use ulid::Ulid;

use crate::App;
use crate::rest::ApiResult;

pub(crate) const PREFIX: &str = "/t/";
pub(crate) const EXECUTION_ID: HeaderName = HeaderName::from_static("runnel-execution-id");

pub(crate) async fn answer(app: &App, request: Request<Incoming>) -> ApiResult<Response> {
    let (head, body) = request.into_parts();
    let body = app.body_limit().read(body).await?;
    let uri = head.uri.clone();
    let route = percent_decode_str(uri.path().strip_prefix(PREFIX).unwrap_or_default()).decode_utf8_lossy();
    Ok(response(app.host.webhook(&route, event_request(head, body)).await?))
}

pub(crate) fn event_request(head: Parts, body: Bytes) -> webhook::Request {
    webhook::Request { query: head.uri.query().map(str::to_owned), method: head.method, headers: head.headers, body }
}

pub(crate) fn id_header(id: Ulid) -> HeaderValue {
    HeaderValue::from_str(id.array_to_str(&mut [0; ulid::ULID_LEN])).expect("a ULID is letters and digits")
}

fn response(Answer { execution, response: given }: Answer) -> Response {
    let mut response = Response::new(Body::from(given.body));
    // The sandbox refuses a status or a header that HTTP cannot carry, so nothing here is dropped in silence.
    *response.status_mut() = StatusCode::from_u16(given.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    let headers = response.headers_mut();
    for (name, value) in given.headers {
        // How the answer is framed is for this server alone to say.
        if let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::try_from(value))
            && ![CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING].contains(&name)
        {
            headers.append(name, value);
        }
    }
    headers.insert(EXECUTION_ID, id_header(execution));
    response
}
