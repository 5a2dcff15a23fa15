//! A real libSQL server with namespaces, on loopback ports.

use std::net::TcpListener;
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Process, Request, ServerBuilder, eventually, repo_path, wait_until};

static BINARY: LazyLock<String> = LazyLock::new(|| {
    let output = Command::new(repo_path("tools/sqld")).stderr(Stdio::inherit()).output().unwrap();
    assert!(output.status.success(), "tools/sqld could not install sqld");
    String::from_utf8(output.stdout).unwrap().trim().into()
});

/// A running sqld. Dropping it kills it and removes its data.
pub struct Sqld {
    process: Process,
    address: String,
    admin_address: String,
    folder: TempDir,
    /// The flag that makes it a primary or a replica, and that flag's value.
    role: Vec<String>,
}

impl Sqld {
    /// The key of its admin API.
    pub const ADMIN_KEY: &str = "sqld-admin-key";

    /// Starts one and waits until it answers.
    pub fn start() -> Self {
        Self::start_as(Vec::new)
    }

    /// Starts one that replicas can follow.
    pub fn start_primary() -> Self {
        let free_address = || TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
        Self::start_as(|| vec!["--grpc-listen-addr".into(), free_address()])
    }

    /// Starts a replica of the primary that has this [`Self::replication_url`].
    pub fn start_replica(primary: &str) -> Self {
        Self::start_as(|| vec!["--primary-grpc-url".into(), primary.into()])
    }

    /// Where a primary serves its replicas.
    pub fn replication_url(&self) -> String {
        format!("http://{}", self.role[1])
    }

    fn start_as(role: impl Fn() -> Vec<String>) -> Self {
        let folder = TempDir::new().unwrap();
        let (process, [address, admin_address], role) = eventually("two free ports for sqld", || {
            let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
            let addresses = listeners.map(|listener| listener.local_addr().unwrap().to_string());
            let role = role();
            Some((spawn(&folder, &addresses[0], &addresses[1], &role)?, addresses, role))
        });
        Self { process, address, admin_address, folder, role }
    }

    /// Ends it as `kill -9` does.
    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// Its process.
    pub fn process(&self) -> &Process {
        &self.process
    }

    /// Starts it again on the same data and ports.
    pub fn restart(&mut self) {
        self.kill();
        self.process =
            eventually("sqld's ports", || spawn(&self.folder, &self.address, &self.admin_address, &self.role));
    }

    /// Where it takes statements.
    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Where it makes namespaces.
    pub fn admin_url(&self) -> String {
        format!("http://{}", self.admin_address)
    }

    /// Lets a server put tenants here, reaching it at `url`: its own, or a proxy's.
    pub fn offer(&self, server: ServerBuilder, url: &str) -> ServerBuilder {
        let server = server.flag("--sqld-url", url).flag("--sqld-admin-url", &self.admin_url());
        server.env("RUNNEL_SQLD_ADMIN_KEY", Self::ADMIN_KEY)
    }

    /// Has a server keep everything here: the control database and all tenants.
    pub fn host_all(&self, server: ServerBuilder) -> ServerBuilder {
        self.offer(server, &self.url()).flag("--tenant-dbs", "sqld").flag("--control-db", &self.url())
    }

    /// Calls `/v1/namespaces/PATH` of its admin API, and gives the status.
    pub fn admin(&self, method: &str, path: &str) -> u16 {
        let request = Request::new(method, &format!("{}/v1/namespaces/{path}", self.admin_url()));
        request.header("authorization", &format!("Basic {}", Self::ADMIN_KEY)).json(&json!({})).send().status
    }

    /// Whether a namespace exists.
    pub fn has(&self, namespace: &str) -> bool {
        self.admin("GET", &format!("{namespace}/config")) == 200
    }

    /// A request to a namespace's Hrana pipeline.
    pub fn pipeline(&self, namespace: &str, body: &Value) -> Request {
        Request::new("POST", &format!("{}/v3/pipeline", self.url()))
            .header("host", &format!("{namespace}.localhost"))
            .json(body)
    }
}

/// `None` if it ends at once, as when another process has taken a port.
fn spawn(folder: &TempDir, address: &str, admin_address: &str, role: &[String]) -> Option<Process> {
    let mut command = Command::new(&*BINARY);
    command.env_clear().current_dir(folder).args(role).args([
        "--no-welcome",
        "--enable-namespaces",
        "--http-listen-addr",
        address,
    ]);
    let mut process =
        Process::spawn(command.args(["--admin-listen-addr", admin_address, "--admin-auth-key", Sqld::ADMIN_KEY]));
    process.try_wait_for_line("listening for incoming user HTTP").ok()?;
    // The whole word is misspelt in sqld's log.
    process.try_wait_for_line("listening for incoming admin").ok()?;
    let health = || Request::new("GET", &format!("http://{address}/health")).try_send();
    wait_until("sqld to answer", || health().is_ok_and(|reply| reply.status == 200));
    Some(process)
}
