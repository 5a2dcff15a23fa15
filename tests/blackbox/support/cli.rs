//! Runs the `runnel` binary as a person or a script would.

use std::ffi::OsStr;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde_json::Value;

use super::{Process, cache_path};

/// A `runnel` command that has not run yet.
pub struct Cli {
    command: Command,
    stdin: Vec<u8>,
}

impl Cli {
    /// The binary under test: the one that cargo built, unless `RUNNEL_BINARY` names another.
    pub fn binary() -> PathBuf {
        std::env::var_os("RUNNEL_BINARY").unwrap_or(env!("CARGO_BIN_EXE_runnel").into()).into()
    }

    /// `runnel ARGS`, with none of the caller's `RUNNEL_*` variables and no server to talk to.
    pub fn new(args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        let mut cli = Self::program(Self::binary());
        cli.command.args(args);
        cli
    }

    /// A bash script that stops at its first failure and finds the binary under test as `runnel`.
    pub fn shell(script: &str) -> Self {
        let mut path = vec![Self::binary().parent().unwrap().to_owned()];
        path.extend(std::env::split_paths(&std::env::var_os("PATH").unwrap()));
        let mut cli = Self::program("bash").env("PATH", std::env::join_paths(path).unwrap());
        cli.command.args(["-euo", "pipefail", "-c", script]);
        cli
    }

    fn program(program: impl AsRef<OsStr>) -> Self {
        let mut command = Command::new(program);
        for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("RUNNEL_")) {
            command.env_remove(name);
        }
        // Compiling a component takes seconds, so all tests share the results.
        command.env("RUNNEL_CACHE_DIR", cache_path("components")).current_dir(cache_path("empty"));
        Self { command, stdin: Vec::new() }
    }

    /// Adds an argument.
    #[must_use]
    pub fn arg(mut self, arg: impl AsRef<OsStr>) -> Self {
        self.command.arg(arg);
        self
    }

    /// Sets an environment variable.
    #[must_use]
    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    /// Uses this API key.
    #[must_use]
    pub fn key(self, key: &str) -> Self {
        self.env("RUNNEL_KEY", key)
    }

    /// Runs in this folder.
    #[must_use]
    pub fn dir(mut self, dir: impl AsRef<Path>) -> Self {
        self.command.current_dir(dir);
        self
    }

    /// Gives this on standard input.
    #[must_use]
    pub fn stdin(mut self, input: impl Into<Vec<u8>>) -> Self {
        self.stdin = input.into();
        self
    }

    /// Starts it in the background.
    pub fn spawn(mut self) -> Process {
        Process::spawn(&mut self.command)
    }

    /// Runs it to its end, however that turns out.
    pub fn run(mut self) -> Output {
        let piped = self.command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = piped.spawn().unwrap();
        let mut pipe = child.stdin.take().unwrap();
        // The command may end without reading its input.
        std::thread::spawn(move || pipe.write_all(&self.stdin));
        let output = child.wait_with_output().unwrap();
        Output {
            command: format!("{:?}", self.command.get_args().collect::<Vec<_>>()),
            code: output.status.code(),
            stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
        }
    }

    /// Runs it, insists that it succeeds, and gives its standard output.
    #[track_caller]
    pub fn ok(self) -> String {
        let output = self.run();
        assert_eq!(output.code, Some(0), "{} failed:\n{}{}", output.command, output.stdout, output.stderr);
        output.stdout
    }

    /// Runs it with `--json`, insists that it succeeds, and gives what it printed.
    #[track_caller]
    pub fn json(self) -> Value {
        let stdout = self.arg("--json").ok();
        serde_json::from_str(&stdout).unwrap_or_else(|error| panic!("not JSON ({error}): {stdout}"))
    }

    /// Runs it, insists that it fails without a panic, and gives its standard error.
    #[track_caller]
    pub fn fails(self) -> String {
        let output = self.run();
        assert!(matches!(output.code, Some(1 | 2)), "should have been refused: {output:#?}");
        output.stderr
    }

    /// Runs it and insists that it fails with `text` in its standard error.
    #[track_caller]
    pub fn fails_with(self, text: &str) -> String {
        let stderr = self.fails();
        assert!(stderr.contains(text), "expected {text:?} in:\n{stderr}");
        stderr
    }
}

/// What a command did.
#[derive(Debug)]
pub struct Output {
    /// Its arguments, for messages.
    pub command: String,
    /// Its exit code; none if a signal ended it.
    pub code: Option<i32>,
    /// Its standard output.
    pub stdout: String,
    /// Its standard error.
    pub stderr: String,
}
