//! How fast a burst of service calls leaves, and what calls that are still pending cost.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use jiff::{SignedDuration, Timestamp};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

use crate::load::whole_answer;
use crate::support::{Server, patience};
use crate::{memory, percentile};

const BURST: usize = 10_000;
/// Submissions share fsyncs, so many at once go faster.
const CONNECTIONS: usize = 128;

/// When each request came, and its idempotency key.
type Arrivals = Arc<Mutex<Vec<(Timestamp, String)>>>;

pub fn burst(pending: usize) {
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let (url, arrivals) = (format!("http://{}/due", listener.local_addr().unwrap()), Arrivals::default());
    runtime.spawn(receive(listener, arrivals.clone()));
    let mut server = Server::builder().allow_loopback().start();
    let far = Timestamp::now() + SignedDuration::from_hours(24 * 30);

    println!("{BURST} calls due at one instant");
    println!("   pending  submitted/s  after due: first ms   p50 ms  last ms  MB before  MB at most");
    let mut submitted = 0;
    for pending in [BURST, pending.max(2 * BURST)] {
        let each = submit(&runtime, &server, &url, far, pending - submitted).div_f64((pending - submitted) as f64);
        submitted = pending;

        let due = Timestamp::now() + each * (2 * BURST as u32) + Duration::from_secs(3);
        let rate = BURST as f64 / submit(&runtime, &server, &url, due, BURST).as_secs_f64();
        assert!(Timestamp::now() < due, "the burst was due before all of it had been submitted");
        let before = memory(&mut server);
        let mut most = before;
        while arrivals.lock().unwrap().len() < BURST {
            assert!(Timestamp::now() < due + patience(), "not all calls were made");
            std::thread::sleep(Duration::from_millis(100));
            most = most.max(memory(&mut server));
        }

        let (times, keys): (Vec<_>, HashSet<_>) = arrivals.lock().unwrap().drain(..).unzip();
        assert_eq!((times.len(), keys.len()), (BURST, BURST), "a call was repeated");
        assert!(times.iter().all(|time| *time >= due), "a call was early");
        let mut late: Vec<_> = times.iter().map(|time| time.duration_since(due).as_millis()).collect();
        late.sort_unstable();
        let [first, median, last] = [0.0, 0.5, 1.0].map(|share| percentile(&late, share));
        println!("{pending:10} {rate:12.0} {first:20} {median:8} {last:8} {before:10.0} {most:11.0}");
    }
    assert_eq!(server.api("GET", "/api/calls?status=failed").send().json()["calls"], json!([]));
}

/// Submits `count` calls, and tells how long that took.
fn submit(runtime: &Runtime, server: &Server, url: &str, due_at: Timestamp, count: usize) -> Duration {
    let body = json!({"name": "bench", "due_at": due_at, "request": {"method": "POST", "url": url}}).to_string();
    let request = format!(
        "POST /api/calls HTTP/1.1\r\nHost: bench\r\nAuthorization: Bearer {}\r\nContent-Length: {}\r\n\r\n{body}",
        server.admin_key(),
        body.len()
    );
    let connection = |index: usize| {
        let (address, request) = (server.address().to_owned(), request.clone());
        async move {
            let (mut stream, mut received) = (TcpStream::connect(address).await.unwrap(), Vec::with_capacity(1024));
            for _ in (index..count).step_by(CONNECTIONS) {
                stream.write_all(request.as_bytes()).await.unwrap();
                received.clear();
                while whole_answer(&received).is_none() {
                    assert!(stream.read_buf(&mut received).await.unwrap() > 0, "the server hung up");
                }
                assert!(matches!(whole_answer(&received), Some((202, _))), "{:?}", whole_answer(&received));
            }
        }
    };
    let started = Instant::now();
    runtime.block_on(async { JoinSet::from_iter((0..CONNECTIONS).map(connection)).join_all().await });
    started.elapsed()
}

async fn receive(listener: TcpListener, arrivals: Arrivals) {
    loop {
        tokio::spawn(answer(listener.accept().await.unwrap().0, arrivals.clone()));
    }
}

/// The calls have no body, so each ends with its headers.
async fn answer(mut stream: TcpStream, arrivals: Arrivals) {
    let mut received = Vec::with_capacity(1024);
    while let Ok(1..) = stream.read_buf(&mut received).await {
        if received.ends_with(b"\r\n\r\n") {
            let key =
                str::from_utf8(&received).unwrap().lines().find_map(|line| line.strip_prefix("idempotency-key: "));
            arrivals.lock().unwrap().push((Timestamp::now(), key.unwrap().to_owned()));
            received.clear();
            stream.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").await.unwrap();
        }
    }
}
