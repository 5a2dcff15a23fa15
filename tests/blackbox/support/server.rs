//! A real server on a free loopback port, with a data folder of its own.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;

use serde_json::Value;
use tempfile::TempDir;

use super::{Cli, Process, Project, Reply, Request, Sqld, eventually};

/// While this variable is set, every server keeps its tenants on a sqld of its own.
pub const ON_SQLD: &str = "TEST_ON_SQLD";

/// The flags and variables that a server starts with.
#[derive(Clone, Default)]
pub struct ServerBuilder {
    args: Vec<String>,
    env: Vec<(String, String)>,
    /// A script that runs the command in its arguments.
    wrapper: Option<String>,
}

impl ServerBuilder {
    /// Adds a flag of `runnel serve` with its value.
    #[must_use]
    pub fn flag(mut self, flag: &str, value: &str) -> Self {
        self.args.extend([flag.to_owned(), value.to_owned()]);
        self
    }

    /// Sets an environment variable.
    #[must_use]
    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.env.push((name.to_owned(), value.to_owned()));
        self
    }

    /// Lets flows reach a [`Mock`](super::Mock).
    #[must_use]
    pub fn allow_loopback(self) -> Self {
        self.flag("--allow-egress", "127.0.0.0/8")
    }

    /// Has bash start the server, whose command follows `script`: `ulimit -n 1024; exec`.
    #[must_use]
    pub fn under(self, script: &str) -> Self {
        Self { wrapper: Some(format!("{script} \"$@\"")), ..self }
    }

    fn on(self, sqld: Option<&Sqld>) -> Self {
        match sqld {
            Some(sqld) => sqld.offer(self, &sqld.url()).flag("--tenant-dbs", "sqld"),
            None => self,
        }
    }

    /// Starts the server and waits until it listens.
    pub fn start(self) -> Server {
        let folder = TempDir::new().unwrap();
        let data_dir = folder.path().join("data");
        let sqld = std::env::var_os(ON_SQLD).map(|_| Sqld::start());
        let mut process = self.clone().on(sqld.as_ref()).command(&data_dir, "127.0.0.1:0").spawn();
        let address = process.wait_for_line(LISTENING).rsplit("http://").next().unwrap().to_owned();
        let given = self.env.iter().find(|(name, _)| name == "RUNNEL_ADMIN_KEY").map(|(_, key)| key.clone());
        let key = given.unwrap_or_else(|| std::fs::read_to_string(data_dir.join("admin.key")).unwrap());
        let admin_key = key.trim().to_owned();
        Server {
            process,
            earlier_logs: String::new(),
            options: self,
            address,
            admin_key,
            data_dir,
            sqld,
            _folder: folder,
        }
    }

    fn command(&self, data_dir: &Path, address: &str) -> Cli {
        let program = match &self.wrapper {
            Some(script) => Cli::shell(script).arg("bash").arg(Cli::binary()),
            None => Cli::new([""; 0]),
        };
        let cli = ["serve", "--listen", address, "--data"].iter().fold(program, Cli::arg).arg(data_dir);
        // Most tests read why a run failed from its webhook's answer. One can set this variable to `false` again.
        let cli = self.args.iter().fold(cli, Cli::arg).env("RUNNEL_SHOW_ERROR_DETAILS", "true");
        self.env.iter().fold(cli, |cli, (name, value)| cli.env(name, value))
    }
}

const LISTENING: &str = "Listening on http://";

/// A running `runnel serve`. Dropping it kills it and removes its data; a failing test prints its log.
pub struct Server {
    process: Process,
    earlier_logs: String,
    options: ServerBuilder,
    address: String,
    admin_key: String,
    data_dir: PathBuf,
    sqld: Option<Sqld>,
    _folder: TempDir,
}

/// Starting and stopping.
impl Server {
    /// A server with the default settings.
    pub fn start() -> Self {
        Self::builder().start()
    }

    /// A server with other settings.
    pub fn builder() -> ServerBuilder {
        ServerBuilder::default()
    }

    /// Ends it as `kill -9` does.
    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// Sends SIGTERM and waits for it to end.
    pub fn terminate(&mut self) -> ExitStatus {
        self.process.signal_stop();
        self.process.wait()
    }

    /// Kills it if it still runs, and starts it again on the same data and port.
    pub fn restart(&mut self) {
        self.restart_with(self.options.clone());
    }

    /// Restarts with other settings.
    pub fn restart_with(&mut self, options: ServerBuilder) {
        self.kill();
        self.earlier_logs = self.log();
        self.options = options;
        self.process = eventually("the port to be free again", || {
            let mut process =
                self.options.clone().on(self.sqld.as_ref()).command(&self.data_dir, &self.address).spawn();
            match process.try_wait_for_line(LISTENING) {
                Ok(_) => Some(process),
                // Another test's outgoing connection can hold the port for a moment.
                Err(log) if log.contains("cannot listen") => None,
                Err(log) => panic!("the server did not start again:\n{log}"),
            }
        });
    }

    /// The server's process.
    pub fn process(&mut self) -> &mut Process {
        &mut self.process
    }

    /// All that it has printed, before restarts too.
    pub fn log(&self) -> String {
        format!("{}{}", self.earlier_logs, self.process.log())
    }

    /// Its data folder.
    pub fn data_dir(&self) -> &Path {
        &self.data_dir
    }

    /// The key that opens every tenant.
    pub fn admin_key(&self) -> &str {
        &self.admin_key
    }

    /// Where it listens, as `127.0.0.1:PORT`.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// The URL of a path that starts with `/`.
    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }
}

/// The command line.
impl Server {
    /// `runnel ARGS` against this server, with the admin key.
    pub fn cli(&self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Cli {
        self.aim(Cli::new(args))
    }

    /// A bash script in which `runnel`, `$RUNNEL_URL` and `$RUNNEL_KEY` lead to this server.
    pub fn shell(&self, script: &str) -> Cli {
        self.aim(Cli::shell(script))
    }

    fn aim(&self, cli: Cli) -> Cli {
        cli.env("RUNNEL_URL", self.url("")).key(&self.admin_key)
    }

    /// Deploys one flow file's text, and gives its entry of `deployments`: `{flow, version, triggers, ..}`.
    #[track_caller]
    pub fn deploy(&self, flow: &str) -> Value {
        self.deploy_path(Project::empty().with("test.flow.yaml", flow).path())["deployments"][0].take()
    }

    /// Deploys a file or folder without running its tests, and gives `{deployments}`.
    #[track_caller]
    pub fn deploy_path(&self, path: impl AsRef<Path>) -> Value {
        self.cli(["deploy", "--no-test"]).arg(path.as_ref()).json()
    }

    /// Makes an API key of the tenant `default` with one role.
    #[track_caller]
    pub fn create_key(&self, name: &str, role: &str) -> String {
        self.cli(["key", "create", name, "--role", role]).json()["key"].as_str().unwrap().to_owned()
    }

    /// A run as `runnel runs get --json` prints it: `{id, status, output, error, waits, nodes, ..}`.
    ///
    /// While the tenant's runs fill its share of the memory, the server says to try again, and this does so.
    #[track_caller]
    pub fn run(&self, id: &str) -> Value {
        let output = eventually("memory to read the run", || {
            Some(self.cli(["runs", "get", id, "--json"]).run())
                .filter(|it| !it.stdout.contains("retry_after_sec") || it.code == Some(0))
        });
        assert_eq!(output.code, Some(0), "{output:#?}");
        serde_json::from_str(&output.stdout).unwrap()
    }

    /// Waits until a run has `status`, and gives it. Fails at once if the run ends in another way.
    #[track_caller]
    pub fn wait_for_status(&self, id: &str, status: &str) -> Value {
        eventually(&format!("run {id} to be {status}"), || {
            let run = self.run(id);
            let ended = ["completed", "failed", "canceled"].iter().any(|end| run["status"] == *end);
            assert!(run["status"] == status || !ended, "the run should have been {status}: {run:#}");
            (run["status"] == status).then_some(run)
        })
    }
}

/// HTTP.
impl Server {
    /// A request without credentials.
    pub fn request(&self, method: &str, path: &str) -> Request {
        Request::new(method, &self.url(path))
    }

    /// A request with the admin key.
    pub fn api(&self, method: &str, path: &str) -> Request {
        self.request(method, path).key(&self.admin_key)
    }

    /// Posts JSON to the webhook with this `path` in the tenant `default`.
    #[track_caller]
    pub fn hook(&self, path: &str, body: &Value) -> Reply {
        self.request("POST", &format!("/t/default/{path}")).json(body).send()
    }

    /// Calls a Connect method, such as `ExecutionService/ExecutionList`, with the admin key.
    #[track_caller]
    pub fn rpc(&self, method: &str, message: &Value) -> Reply {
        self.api("POST", &format!("/runnel.v1.{method}")).json(message).send()
    }
}
