//! A TCP proxy that makes a server on loopback seem far away.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

/// Holds back what a server sends, which adds that time to each round trip. It runs until the process ends.
pub struct DelayProxy {
    address: String,
    millis: Arc<AtomicU64>,
}

impl DelayProxy {
    /// Starts a proxy for the server at `url`, which is `http://127.0.0.1:PORT`.
    pub fn start(url: &str, millis: u64) -> Self {
        let (listener, target) = (TcpListener::bind("127.0.0.1:0").unwrap(), url.replace("http://", ""));
        let proxy = Self { address: listener.local_addr().unwrap().to_string(), millis: Arc::new(millis.into()) };
        let millis = proxy.millis.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Ok(server) = TcpStream::connect(&target) else { continue };
                relay(client.try_clone().unwrap(), server.try_clone().unwrap(), Arc::default());
                relay(server, client, millis.clone());
            }
        });
        proxy
    }

    /// Where it listens.
    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Changes the delay of all that the server sends from now on.
    pub fn set_delay(&self, millis: u64) {
        self.millis.store(millis, Ordering::SeqCst);
    }
}

/// One thread reads and another writes, so that the delays of consecutive packets overlap as they do in a network.
fn relay(mut from: TcpStream, mut to: TcpStream, millis: Arc<AtomicU64>) {
    let (sender, receiver) = mpsc::channel::<(Instant, Vec<u8>)>();
    std::thread::spawn(move || {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            let due = Instant::now() + Duration::from_millis(millis.load(Ordering::SeqCst));
            let _ = sender.send((due, buffer[..length].to_vec()));
        }
    });
    std::thread::spawn(move || {
        let _ = to.set_nodelay(true);
        let _ = receiver.into_iter().try_for_each(|(due, bytes)| {
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            to.write_all(&bytes)
        });
        let _ = to.shutdown(Shutdown::Both);
    });
}
