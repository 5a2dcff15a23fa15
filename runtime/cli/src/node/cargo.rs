//! Runs Cargo on a node's crate.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::error::{Error, Result};

const TARGET: &str = "wasm32-wasip2";
/// The path at which tools/wasm-rustc installs its compiler, relative to the user's cache folder.
const CACHED_COMPILER: &str = "runnel-wasm-rustc/bin/rustc";
/// `node new` adds this to the package's name, so that a node may be called `test` or `serde`.
const PACKAGE_SUFFIX: &str = "-node";

/// Builds the crate in `dir` and returns the path of its component.
pub fn build(dir: &Path) -> Result<PathBuf> {
    let mut cargo = cargo(dir)?;
    let (name, version) = name_and_version(dir)?;
    let destination = dir.join(format!("{name}.wasm"));
    cargo.args(["build", "--lib", "--release", "--target", TARGET, "--message-format", "json-render-diagnostics"]);
    let output = cargo.env("RUSTC", compiler(dir)?).stderr(Stdio::inherit()).output().map_err(not_started)?;
    if !output.status.success() {
        return Err(Error::usage(format!("{} did not compile; Cargo's messages are above", dir.display())));
    }
    let built = artifact(&output.stdout).ok_or_else(|| {
        Error::usage("the build made no component; add `crate-type = [\"cdylib\"]` under `[lib]` in Cargo.toml")
    })?;
    let mut component = std::fs::read(&built).map_err(Error::io("read", &built))?;
    runnel_sandbox::add_component_version(&mut component, &version);
    // The file is written and then renamed, so that `runnel dev` never sees it half written.
    let partial = destination.with_extension("partial");
    std::fs::write(&partial, component)
        .and_then(|()| std::fs::rename(&partial, &destination))
        .map_err(Error::io("write", &destination))?;
    Ok(destination)
}

/// Runs the crate's tests. With `keep_stdout`, their output goes to standard error, which leaves standard output free
/// for JSON.
pub fn test(dir: &Path, arguments: &[String], keep_stdout: bool) -> Result {
    let mut cargo = cargo(dir)?;
    if keep_stdout {
        cargo.stdout(std::io::stderr());
    }
    if cargo.arg("test").args(arguments).status().map_err(not_started)?.success() {
        return Ok(());
    }
    Err(Error::usage(format!("the tests of {} did not pass; Cargo's messages are above", dir.display())))
}

fn cargo(dir: &Path) -> Result<Command> {
    if !dir.join("Cargo.toml").is_file() {
        return Err(Error::usage(format!("{} has no Cargo.toml; make a crate with `runnel node new`", dir.display())));
    }
    let mut cargo = Command::new("cargo");
    cargo.current_dir(dir);
    Ok(cargo)
}

fn not_started(error: std::io::Error) -> Error {
    match error.kind() {
        ErrorKind::NotFound => Error::usage("cargo was not found; install Rust from https://rustup.rs"),
        _ => Error::io("run", "cargo")(error),
    }
}

fn name_and_version(dir: &Path) -> Result<(String, String)> {
    let output = cargo(dir)?.arg("read-manifest").stderr(Stdio::inherit()).output().map_err(not_started)?;
    let package: Value = serde_json::from_slice(&output.stdout).unwrap_or_default();
    let name = package["name"].as_str().ok_or_else(|| {
        Error::usage(format!("{}/Cargo.toml is not a package's manifest; Cargo's message is above", dir.display()))
    })?;
    let version = package["version"].as_str().unwrap_or_default();
    Ok((name.strip_suffix(PACKAGE_SUFFIX).unwrap_or(name).to_owned(), version.to_owned()))
}

/// Finds the last `.wasm` file in Cargo's JSON messages, which is the crate's own.
fn artifact(messages: &[u8]) -> Option<PathBuf> {
    String::from_utf8_lossy(messages).lines().rev().find_map(|line| {
        let message: Value = serde_json::from_str(line).ok()?;
        let mut files = message["filenames"].as_array()?.iter().filter_map(Value::as_str);
        files.find(|file| file.ends_with(".wasm")).map(PathBuf::from)
    })
}

/// Finds a Rust compiler that has the WebAssembly target.
fn compiler(dir: &Path) -> Result<OsString> {
    let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty());
    let remedy = format!(
        "add it with `rustup target add {TARGET}`, or on Debian 12 without rustup's downloads run tools/wasm-rustc \
         from Runnel's repository"
    );
    if let Some(chosen) = variable("RUSTC") {
        let problem = format!("RUSTC ({}) is not a compiler with the {TARGET} target; {remedy}", chosen.display());
        return Some(chosen).filter(|chosen| has_target(chosen, dir)).ok_or_else(|| Error::usage(problem));
    }
    let cache = variable("XDG_CACHE_HOME").map(PathBuf::from).or_else(|| Some(std::env::home_dir()?.join(".cache")));
    let cached = cache.map(|cache| cache.join(CACHED_COMPILER).into_os_string());
    let found = std::iter::once("rustc".into()).chain(cached).find(|compiler| has_target(compiler, dir));
    found.ok_or_else(|| Error::usage(format!("rustc lacks the {TARGET} target; {remedy}")))
}

/// Whether a compiler has the WebAssembly target. The check runs in the crate's folder, because a toolchain file there
/// may select another compiler.
fn has_target(compiler: &OsString, dir: &Path) -> bool {
    let asked = Command::new(compiler).args(["--print", "target-libdir", "--target", TARGET]).current_dir(dir).output();
    asked.is_ok_and(|answer| Path::new(String::from_utf8_lossy(&answer.stdout).trim()).is_dir())
}
