//! Accepting connections, and letting them end well.

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::routes::Routes;

/// When the process is out of file descriptors, trying again at once would only spin.
const ACCEPT_RETRY: Duration = Duration::from_millis(50);
/// How long a refused upload may go on arriving: enough for a client that reads nothing until it has sent everything.
const LINGER: Duration = Duration::from_secs(5);
/// A client that is silent for this long has stopped uploading.
const LINGER_SILENCE: Duration = Duration::from_millis(250);

/// Serves connections on `tasks` until it is dropped. After `stop`, each finishes its request and closes.
pub(crate) async fn accept(
    listener: TcpListener,
    routes: Arc<Routes>,
    read_timeout: Duration,
    stop: &CancellationToken,
    tasks: &TaskTracker,
) {
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => {
                // A token of its own keeps connections from contending for one lock each time they are polled.
                tasks.spawn(serve(stream, peer.ip(), routes.clone(), read_timeout, stop.child_token()));
            }
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(ACCEPT_RETRY).await;
            }
        }
    }
}

async fn serve(
    mut stream: TcpStream,
    peer: IpAddr,
    routes: Arc<Routes>,
    read_timeout: Duration,
    stop: CancellationToken,
) {
    // Errors here and below mean that the client went away or spoke no HTTP. Neither is the operator's concern.
    let _ = stream.set_nodelay(true);
    let service = service_fn(move |request: http::Request<Incoming>| {
        let routes = routes.clone();
        async move { Ok::<_, Infallible>(routes.answer(peer, request).await) }
    });
    {
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(read_timeout);
        let mut connection = pin!(http.serve_connection(TokioIo::new(&mut stream), service));
        if stop.run_until_cancelled(connection.as_mut()).await.is_none() {
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
        }
    }
    let _ = timeout(LINGER, discard_the_rest(stream)).await;
}

/// Closing a socket with unread data resets it, and the client would lose the answer that says why it was refused.
async fn discard_the_rest(mut stream: TcpStream) {
    let _ = stream.shutdown().await;
    let mut sink = vec![0; 16 << 10];
    while let Ok(Ok(1..)) = timeout(LINGER_SILENCE, stream.read(&mut sink)).await {}
}
