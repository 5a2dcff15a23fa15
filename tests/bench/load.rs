//! A load generator that takes as little as it can of the cores that it shares with the server.

use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use crate::support::{Server, patience};

pub const ORDER: &str = r#"{"order":"A-1","qty":3,"price":4.5}"#;
/// How many values `{n}` takes in a path.
pub const SPREAD: usize = 100;

/// Posts of [`ORDER`] to one webhook. Each connection sends its next when the last is answered.
#[derive(Clone, Copy)]
pub struct Load {
    /// In the tenant `default`, unless it starts with another and a slash. `{n}` differs from one request to the next.
    pub path: &'static str,
    pub connections: usize,
    /// The load ends after this time or this many requests, whichever comes first.
    pub time: Duration,
    pub requests: usize,
    /// Every answer must have this status, and this in its body.
    pub status: u16,
    pub contains: &'static str,
}

impl Load {
    /// Gives each request's latency, sorted, and how long they took together.
    pub fn run(self, server: &Server) -> (Vec<Duration>, Duration) {
        self.send(server, false)
    }

    /// Like [`Self::run`], but each request has a random `Idempotency-Key` of its own.
    pub fn run_with_fresh_keys(self, server: &Server) -> (Vec<Duration>, Duration) {
        self.send(server, true)
    }

    fn send(self, server: &Server, has_keys: bool) -> (Vec<Duration>, Duration) {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let started = Instant::now();
        let latencies = runtime.block_on(async {
            let connections = (0..self.connections).map(|index| {
                let share = (index..self.requests).step_by(self.connections).len();
                self.connection(server.address().to_owned(), index, share, started + self.time, has_keys)
            });
            tokio::time::timeout(self.time + patience(), JoinSet::from_iter(connections).join_all()).await.unwrap()
        });
        let (mut latencies, elapsed) = (latencies.concat(), started.elapsed());
        latencies.sort_unstable();
        (latencies, elapsed)
    }

    async fn connection(
        self,
        address: String,
        index: usize,
        requests: usize,
        end: Instant,
        has_keys: bool,
    ) -> Vec<Duration> {
        let request = format!(
            "POST /t/{}{} HTTP/1.1\r\nHost: {address}\r\nContent-Type: application/json\r\n\
             Content-Length: {}\r\n\r\n{ORDER}",
            if self.path.contains('/') { "" } else { "default/" },
            self.path,
            ORDER.len()
        );
        let variants: Vec<_> = (0..SPREAD).map(|number| request.replace("{n}", &number.to_string())).collect();
        let mut stream = TcpStream::connect(address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        let (mut latencies, mut received) = (Vec::new(), Vec::with_capacity(4096));
        while latencies.len() < requests && Instant::now() < end {
            let sent = Instant::now();
            let request = &variants[(index + latencies.len()) % SPREAD];
            let keyed = has_keys
                .then(|| request.replacen("\r\n", &format!("\r\nIdempotency-Key: {:032x}\r\n", fastrand::u128(..)), 1));
            stream.write_all(keyed.as_ref().unwrap_or(request).as_bytes()).await.unwrap();
            received.clear();
            let (status, body) = loop {
                assert!(stream.read_buf(&mut received).await.unwrap() > 0, "the server hung up");
                if let Some(answer) = whole_answer(&received) {
                    break answer;
                }
            };
            latencies.push(sent.elapsed());
            assert!(status == self.status && body.contains(self.contains), "a wrong answer: {status} {body}");
        }
        latencies
    }
}

pub fn whole_answer(received: &[u8]) -> Option<(u16, &str)> {
    let mut headers = [httparse::EMPTY_HEADER; 16];
    let mut response = httparse::Response::new(&mut headers);
    let httparse::Status::Complete(start) = response.parse(received).unwrap() else { return None };
    let length = response.headers.iter().find(|header| header.name.eq_ignore_ascii_case("content-length"));
    let length = length.map_or(0, |header| str::from_utf8(header.value).unwrap().parse().unwrap());
    Some((response.code?, str::from_utf8(received.get(start..start + length)?).unwrap()))
}
