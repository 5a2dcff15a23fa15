//! A proxy between instances and sqld, which can lose the request that commits a batch, or its reply.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use crate::support::{Reply, Request, Sqld, wait_until};

/// What becomes of a commit. In each case the instance sees only that its connection closes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Loss {
    /// It never reaches sqld.
    Request,
    /// sqld carries it out.
    Reply,
    /// It reaches sqld late, just before the next commit. By then the instance has found that it was not carried out.
    RequestUntilNextCommit,
    /// It reaches sqld late, just after the next commit.
    RequestUntilAfterNextCommit,
}

#[derive(Default)]
struct State {
    sqld: String,
    /// What is to become of the next commits.
    armed: Mutex<VecDeque<Loss>>,
    /// A commit that is to arrive late.
    held: Mutex<Option<(Loss, Message)>>,
    /// How many losses have run their course.
    losses: AtomicUsize,
    is_stopped: AtomicBool,
}

/// It stops when dropped.
pub struct Proxy {
    address: SocketAddr,
    state: Arc<State>,
}

impl Proxy {
    pub fn start(sqld: &Sqld) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let state = Arc::new(State { sqld: sqld.url(), ..State::default() });
        let proxy = Self { address: listener.local_addr().unwrap(), state: state.clone() };
        std::thread::spawn(move || {
            for stream in listener.incoming().take_while(|_| !state.is_stopped.load(Ordering::Relaxed)) {
                let state = state.clone();
                std::thread::spawn(move || state.serve(&stream.ok()?));
            }
        });
        proxy
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Has the next commits meet `losses`, of which only the last may be a delay, and waits until they have.
    pub fn lose(&self, losses: &[Loss]) {
        let goal = self.state.losses.load(Ordering::Relaxed) + losses.len();
        self.state.armed.lock().unwrap().extend(losses);
        wait_until(&format!("the loss of {losses:?}"), || self.state.losses.load(Ordering::Relaxed) == goal);
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.state.is_stopped.store(true, Ordering::Relaxed);
        // This wakes the thread that accepts connections.
        TcpStream::connect(self.address).ok();
    }
}

impl State {
    /// Passes requests on until the connection ends or one of them is lost.
    fn serve(&self, mut stream: &TcpStream) -> Option<()> {
        let mut reader = BufReader::new(stream);
        loop {
            let message = Message::read(&mut reader)?;
            let reply = if message.is_commit() { self.commit(message) } else { message.send(&self.sqld) }?;
            let head = format!("HTTP/1.1 {} \r\ncontent-length: {}\r\n\r\n", reply.status, reply.body.len());
            stream.write_all(&[head.into_bytes(), reply.body].concat()).ok()?;
        }
    }

    fn commit(&self, message: Message) -> Option<Reply> {
        let (armed, held) = (self.armed.lock().unwrap().pop_front(), self.held.lock().unwrap().take());
        let send = |message: &Message| message.send(&self.sqld);
        let reply = match (armed, held) {
            (None, None) => return send(&message),
            (Some(Loss::Request), _) => None,
            (Some(Loss::Reply), _) => match send(&message) {
                // Only an error has a message.
                Some(reply) if reply.status == 200 && !reply.text().contains("\"message\"") => None,
                failure => {
                    self.armed.lock().unwrap().push_front(Loss::Reply);
                    return failure;
                }
            },
            (Some(loss), _) => {
                *self.held.lock().unwrap() = Some((loss, message));
                return None;
            }
            (None, Some((Loss::RequestUntilNextCommit, late))) => send(&late).and_then(|_| send(&message)),
            (None, Some((_, late))) => send(&message).inspect(|_| drop(send(&late))),
        };
        self.losses.fetch_add(1, Ordering::Relaxed);
        reply
    }
}

/// An HTTP request.
struct Message {
    method: String,
    target: String,
    headers: Vec<(String, String)>,
    body: Vec<u8>,
}

impl Message {
    fn read(reader: &mut BufReader<&TcpStream>) -> Option<Self> {
        let mut lines = reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let first = lines.next()?;
        let mut words = first.split(' ').map(str::to_owned);
        let header = |line: String| line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.to_owned()));
        let headers: Vec<_> = lines.filter_map(header).collect();
        let length = headers.iter().find(|(name, _)| name == "content-length");
        let mut body = vec![0; length.map_or(0, |(_, length)| length.parse().unwrap())];
        reader.read_exact(&mut body).ok()?;
        Some(Self { method: words.next()?, target: words.next()?, headers, body })
    }

    /// Whether it commits a batch in which an event is counted.
    fn is_commit(&self) -> bool {
        let text = String::from_utf8_lossy(&self.body);
        ["log_position", "store_entry", "COMMIT"].iter().all(|word| text.contains(word))
    }

    fn send(&self, url: &str) -> Option<Reply> {
        let request = Request::new(&self.method, &format!("{url}{}", self.target));
        let request = request.body("application/json", self.body.clone());
        self.headers.iter().fold(request, |request, (name, value)| request.header(name, value)).try_send().ok()
    }
}
