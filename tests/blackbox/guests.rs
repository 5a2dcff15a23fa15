//! Builds the custom components that tests deploy.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::support::{Cli, Project, Server, cache_path, repo_path};

/// Holds the Cargo folder that all guests share, so that dependencies are compiled once and builds do not mix.
pub struct Builds {
    _lock: File,
}

impl Builds {
    pub fn hold() -> Self {
        let lock = File::create(Self::folder().join("tests.lock")).unwrap();
        lock.lock().unwrap();
        Self { _lock: lock }
    }

    /// tools/common.sh names the same folder.
    fn folder() -> PathBuf {
        cache_path("guests")
    }

    pub fn of(&self, cli: Cli) -> Cli {
        cli.env("CARGO_TARGET_DIR", Self::folder()).env("CARGO_PROFILE_DEV_DEBUG", "false")
    }
}

/// Runs `command` in a copy of `folder`, beside copies of `needs`, and gives the `component` that it makes.
///
/// These builds are slow and seldom give the same bytes twice, so one is kept until its sources change.
pub fn build(folder: &str, needs: &[&str], command: &str, component: &str) -> Vec<u8> {
    let mut files = vec![];
    for source in needs.iter().chain([&folder]) {
        list_sources(&repo_path(source), &mut files);
    }
    files.sort();
    files.dedup();
    let sum =
        files.iter().fold(Sha256::new_with_prefix(command), |sum, file| sum.chain_update(fs::read(file).unwrap()));
    let built = cache_path("custom-nodes").join(format!("{}.wasm", hex::encode(sum.finalize())));
    if !built.exists() {
        let copy = Project::empty();
        for file in files {
            copy.write(file.strip_prefix(repo_path("")).unwrap().to_str().unwrap(), fs::read(&file).unwrap());
        }
        let script = format!(
            "source \"$REPO/tools/common.sh\"; ln -s \"$REPO/{folder}/node_modules\" .; {command}
             cp {component} \"$BUILT.partial\"; mv \"$BUILT.partial\" \"$BUILT\""
        );
        let build = Cli::shell(&script).env("REPO", repo_path("")).env("BUILT", &built).dir(copy.path().join(folder));
        Builds::hold().of(build).ok();
    }
    fs::read(built).unwrap()
}

fn list_sources(folder: &Path, files: &mut Vec<PathBuf>) {
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_name().unwrap().to_str().unwrap();
        match name {
            "target" | "dist" | "node_modules" | "generated" | "__pycache__" => {}
            _ if name.starts_with('.') || name.ends_with(".wasm") => {}
            _ if path.is_dir() => list_sources(&path, files),
            _ => files.push(path),
        }
    }
}

/// The node in guests/probe, which misbehaves on request.
pub static PROBE: LazyLock<Vec<u8>> =
    LazyLock::new(|| build("guests/probe", &["wit", "guest-sdk", "guests"], "runnel node build", "probe.wasm"));

/// A flow that can use the probe, with a synchronous webhook under its own name.
pub fn probe_flow(name: &str, nodes: &Value) -> Value {
    json!({
        "flow": name,
        "components": ["./probe.wasm"],
        "triggers": { "hook": { "type": "webhook", "path": name, "response": "sync" } },
        "nodes": nodes,
    })
}

/// Nodes that have the probe do what the request's body says, and answer with its output.
pub fn obedient(allow: &Value) -> Value {
    let with = json!({ "act": "{{ trigger.body.act }}", "on": "{{ trigger.body.on or '' }}" });
    json!([
        { "id": "probe", "use": "probe", "allow": allow, "with": with },
        { "id": "reply", "use": "respond", "with": { "body": { "output": "{{ probe }}" } } },
    ])
}

/// A folder with a flow and a component, under the probe's file name.
pub fn probe_project(flow: &Value, component: &[u8]) -> Project {
    Project::empty().with("probe.wasm", component).with("probe.flow.yaml", flow.to_string())
}

#[track_caller]
pub fn deploy_probe(server: &Server, flow: &Value) {
    server.deploy_path(probe_project(flow, &PROBE).path());
}
