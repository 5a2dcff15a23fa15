//! Keeps a response charged to its tenant until the client has taken it, and ends a stream when its key is revoked.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue};
use hyper::body::{Body as _, Frame, SizeHint};
use runnel_types::memory::{MemoryAccount, MemoryReservation};
use runnel_types::{Code, Fault};
use tokio::time::{Instant, Interval, interval, sleep};

use crate::connect;

/// A response up to this size fits in its connection's buffer, and so needs no charge of its own.
const BUFFERED_BYTES: u64 = 16 << 10;
/// How long a finished response waits for room in its tenant's share of memory before it is given up.
const MAX_MEMORY_WAIT: Duration = Duration::from_secs(5);
const MEMORY_POLL_INTERVAL: Duration = Duration::from_millis(20);
/// How often the key of a silent stream is checked.
const KEY_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// Whether a response is a stream or is large, so that a slow client can make the server hold it for long.
pub(crate) fn may_linger(response: &Response) -> bool {
    response.body().size_hint().exact().is_none_or(|bytes| bytes > BUFFERED_BYTES)
}

/// Charges a response's bytes to `account`, and keeps `guards` alive, until the last of the bytes has been written.
pub(crate) async fn charge(
    response: Response,
    account: &MemoryAccount,
    guards: impl Send + Sync + 'static,
) -> Result<Response, Fault> {
    // The body exists already, so it is not worth the overdraft, which a client that never reads would keep.
    let bytes = response.body().size_hint().exact().unwrap_or(0) as usize;
    let room = async {
        let deadline = Instant::now() + MAX_MEMORY_WAIT;
        while bytes > 0 && !account.has_room(bytes) {
            if Instant::now() >= deadline {
                return false;
            }
            sleep(MEMORY_POLL_INTERVAL).await;
        }
        true
    };
    if !account.reporter().wait("max_memory", room).await {
        account.reporter().refused("max_memory");
        let message = "the request was carried out, but the tenant's share of the server's memory has no room for the \
                       response; read earlier responses to their end, or raise the server's --max-memory";
        return Err(Fault::new(Code::UNAVAILABLE, message));
    }
    let (account, guards) = (account.clone(), Arc::new(guards));
    Ok(response.map(|body| Body::new(ChargedBody { body, account, guards })))
}

struct ChargedBody {
    body: Body,
    account: MemoryAccount,
    guards: Arc<dyn Send + Sync>,
}

/// hyper drops a body as soon as it has queued its data, so the charge travels with the data itself.
struct ChargedData {
    data: Bytes,
    _memory: MemoryReservation,
    _guards: Arc<dyn Send + Sync>,
}

impl AsRef<[u8]> for ChargedData {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

impl hyper::body::Body for ChargedBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        let charged = |data: Bytes| {
            let mut memory = self.account.reservation();
            // hyper asks for no further frame while its buffer is full, so a stream holds one large frame at a time.
            memory.force_resize(data.len());
            Bytes::from_owner(ChargedData { data, _memory: memory, _guards: self.guards.clone() })
        };
        Poll::Ready(frame.map(|frame| frame.map(|frame| frame.map_data(charged))))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// Makes a streamed response end as soon as `check` fails. It is called before each frame, and every second.
pub(crate) fn while_authorized(response: Response, check: impl Fn() -> Result<(), Fault> + Send + 'static) -> Response {
    if response.body().size_hint().exact().is_some() {
        return response;
    }
    let content_type = response.headers().get(CONTENT_TYPE).cloned().unwrap_or(HeaderValue::from_static(""));
    let (check, ticks) = (Some(Box::new(check) as _), interval(KEY_CHECK_INTERVAL));
    response.map(|body| Body::new(AuthorizedBody { body, check, ticks, content_type }))
}

type KeyCheck = Box<dyn Fn() -> Result<(), Fault> + Send>;

struct AuthorizedBody {
    body: Body,
    /// It is `None` once it has failed, and `body` has been replaced by the end of the stream.
    check: Option<KeyCheck>,
    ticks: Interval,
    content_type: HeaderValue,
}

impl hyper::body::Body for AuthorizedBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        while self.ticks.poll_tick(context).is_ready() {}
        let frame = Pin::new(&mut self.body).poll_frame(context);
        let Some(Err(fault)) = self.check.as_ref().map(|check| check()) else { return frame };
        self.check = None;
        self.body = match self.content_type.as_bytes() {
            // A client of server-sent events reconnects, and is then told why it is refused.
            b"text/event-stream" => Body::empty(),
            kind if kind.starts_with(b"application/connect+") => {
                let headers = HeaderMap::from_iter([(CONTENT_TYPE, self.content_type.clone())]);
                connect::error_response(fault, &headers).into_body()
            }
            // A download is broken off, so that a part of it is not taken for the whole.
            _ => return Poll::Ready(Some(Err(axum::Error::new(fault)))),
        };
        Pin::new(&mut self.body).poll_frame(context)
    }
}
