//! A real libSQL server on a loopback port.

use std::fs::{self, File};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

/// The limit is generous, because the machine may be busy.
const START_TIMEOUT: Duration = Duration::from_secs(120);

/// Another process can take a free port before sqld binds it.
const PORTS_TRIED: usize = 5;

static BINARY: LazyLock<PathBuf> = LazyLock::new(|| {
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tools/sqld");
    let output = Command::new(script).stderr(Stdio::inherit()).output().unwrap();
    assert!(output.status.success(), "tools/sqld could not install sqld");
    String::from_utf8(output.stdout).unwrap().trim().into()
});

/// A running sqld, which is killed when this value is dropped.
pub struct Sqld {
    process: Child,
    pub url: String,
}

impl Sqld {
    /// Starts a server that keeps its data in `folder`, and waits until it listens.
    pub fn start(folder: &Path) -> Self {
        let log = folder.join("sqld.log");
        let started = (0..PORTS_TRIED).find_map(|_| Self::try_start(folder, &log));
        started.unwrap_or_else(|| panic!("sqld did not start:\n{}", fs::read_to_string(&log).unwrap()))
    }

    fn try_start(folder: &Path, log: &Path) -> Option<Self> {
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
        let output = File::create(log).unwrap();
        let mut command = Command::new(&*BINARY);
        command.env_clear().current_dir(folder).args(["--no-welcome", "--http-listen-addr", &address]);
        let process = command.stdout(output.try_clone().unwrap()).stderr(output).spawn().unwrap();
        let mut server = Self { process, url: format!("http://{address}") };
        let started = Instant::now();
        while started.elapsed() < START_TIMEOUT && server.process.try_wait().unwrap().is_none() {
            if fs::read_to_string(log).unwrap().contains("listening for incoming user HTTP") {
                return Some(server);
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        None
    }
}

impl Drop for Sqld {
    fn drop(&mut self) {
        // These calls fail only if the process has already ended.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
