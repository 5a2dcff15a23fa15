//! Accepts connections, serves them, and closes them without losing a response.

mod idle;

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::HeaderValue;
use http::header::CONNECTION;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use runnel_types::LimitReporter;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub(crate) use self::idle::InUse;
use self::idle::{Activity, OpenConnections};
use crate::ServerConfig;
use crate::dispatch::Dispatcher;
use crate::request_limit::LIMIT;

/// When the process is out of file descriptors, trying again at once would only spin.
const ACCEPT_RETRY: Duration = Duration::from_millis(50);
/// While no connection is free, idle ones are looked for this often.
const EVICTION_INTERVAL: Duration = Duration::from_millis(100);
/// How long a refused upload may go on arriving: enough for a client that reads nothing until it has sent everything.
const LINGER: Duration = Duration::from_secs(5);
/// A client that is silent for this long has stopped uploading.
const LINGER_SILENCE: Duration = Duration::from_millis(250);
/// The size of a connection's buffer, which also limits the size of a request's head.
const BUFFER_BYTES: usize = 64 << 10;

/// How many connections are served at once. Their buffers are not charged to tenants, so the number is lowered until
/// they could take only a fifth as much as the memory budget.
pub(crate) fn capacity(max_connections: usize, max_memory_bytes: usize) -> usize {
    let affordable = max_memory_bytes / 5 / BUFFER_BYTES;
    if affordable < max_connections {
        tracing::info!("--max-memory leaves room for {affordable} connections, which is less than --max-connections");
    }
    affordable.min(max_connections)
}

/// Serves connections on `tasks` until it is dropped. After `stop`, each finishes its request and closes.
pub(crate) async fn accept(
    listener: TcpListener,
    dispatcher: Arc<Dispatcher>,
    config: &ServerConfig,
    reporter: &LimitReporter,
    stop: &CancellationToken,
    tasks: &TaskTracker,
) {
    // Further connections wait in the system's queue, where they take none of this process's memory.
    let permits = Arc::new(Semaphore::new(config.max_connections));
    let open = OpenConnections::new();
    loop {
        let (stream, peer) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(ACCEPT_RETRY).await;
                continue;
            }
        };
        let room = async {
            loop {
                if permits.available_permits() == 0 {
                    open.evict();
                }
                if let Ok(permit) = timeout(EVICTION_INTERVAL, permits.clone().acquire_owned()).await {
                    return permit;
                }
            }
        };
        let Ok(permit) = reporter.wait(LIMIT, room).await else { return };
        let registration = open.register();
        // Each connection gets a child token, so that connections do not contend for one lock each time they are
        // polled.
        let client = Connection {
            dispatcher: dispatcher.clone(),
            peer: peer.ip(),
            read_timeout: config.read_timeout,
            stop: stop.child_token(),
            activity: registration.activity.clone(),
        };
        let tls = config.tls.clone();
        tasks.spawn(async move {
            // Errors here and below mean that the client went away or spoke no HTTP. Neither is the operator's concern.
            let _ = set_socket_options(&stream, client.read_timeout);
            let serving = async {
                match tls {
                    None => client.serve(stream).await,
                    Some(tls) => {
                        let handshake = Box::pin(timeout(client.read_timeout, tls.0.accept(stream)));
                        if let Some(Ok(Ok(stream))) = client.stop.run_until_cancelled(handshake).await {
                            Box::pin(client.serve(stream)).await;
                        }
                    }
                }
            };
            tokio::select! {
                biased;
                () = serving => {}
                () = client.activity.evicted() => {}
            }
            drop((registration, permit));
        });
    }
}

fn set_socket_options(stream: &TcpStream, read_timeout: Duration) -> std::io::Result<()> {
    // Ends the connection of a client that stops reading its answer.
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(stream).set_tcp_user_timeout(Some(read_timeout))?;
    stream.set_nodelay(true)
}

struct Connection {
    dispatcher: Arc<Dispatcher>,
    peer: IpAddr,
    read_timeout: Duration,
    stop: CancellationToken,
    activity: Arc<Activity>,
}

impl Connection {
    async fn serve(&self, mut stream: impl AsyncRead + AsyncWrite + Unpin) {
        let left_unread = Arc::new(AtomicBool::new(false));
        let service = service_fn(|request: http::Request<Incoming>| async {
            let request = request.map(|body| RequestBody { body, ended: false, left_unread: left_unread.clone() });
            let mut response = self.dispatcher.answer(self.peer, request, self.activity.begin_use()).await;
            // A body that was not read ends the connection. Without this header the client would send its next request
            // on it.
            if left_unread.load(Ordering::Relaxed) {
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
            Ok::<_, Infallible>(response)
        });
        {
            let mut http = http1::Builder::new();
            http.timer(TokioTimer::new()).header_read_timeout(self.read_timeout).max_buf_size(BUFFER_BYTES);
            let mut connection = pin!(http.serve_connection(TokioIo::new(&mut stream), service));
            if self.stop.run_until_cancelled(connection.as_mut()).await.is_none() {
                connection.as_mut().graceful_shutdown();
                let _ = connection.await;
            }
        }
        let _ = timeout(LINGER, lingering_close(stream)).await;
    }
}

/// Reads and discards what the client still sends. Closing a socket with unread data resets it, and the client would
/// lose the response that says why it was refused.
async fn lingering_close(mut stream: impl AsyncRead + AsyncWrite + Unpin) {
    let _ = stream.shutdown().await;
    let mut sink = vec![0; 16 << 10];
    while let Ok(Ok(1..)) = timeout(LINGER_SILENCE, stream.read(&mut sink)).await {}
}

/// A request's body, which tells its connection if it is dropped before its end.
pub(crate) struct RequestBody {
    body: Incoming,
    ended: bool,
    left_unread: Arc<AtomicBool>,
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        self.ended = frame.is_none();
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.ended || self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        if !self.is_end_stream() {
            self.left_unread.store(true, Ordering::Relaxed);
        }
    }
}
