//! Generates the Connect messages and services from `proto/`, without `protoc`, and lists the dashboard's files.

use std::error::Error;
use std::fmt::Write;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    std::fs::write(out.join("dashboard.rs"), dashboard()?)?;
    let mut files = Vec::new();
    for entry in std::fs::read_dir("proto/runnel/v1")? {
        files.push(format!("runnel/v1/{}", entry?.file_name().display()));
    }
    files.sort();

    let mut compiler = protox::Compiler::new(["proto"])?;
    compiler.include_imports(true).open_files(&files)?;
    let descriptors = out.join("descriptors.bin");
    std::fs::write(&descriptors, compiler.encode_file_descriptor_set())?;
    std::fs::write(out.join("methods.rs"), methods(&compiler)?)?;

    let mut messages = connectrpc_build::CodeGenConfig::default();
    messages.generate_json = true;
    messages.generate_with_setters = false;
    // Without the hidden field, a struct literal that forgets a field does not compile.
    messages.preserve_unknown_fields = false;
    connectrpc_build::Config::new()
        .buffa_config(messages)
        .descriptor_set(descriptors)
        .files(&files)
        .emit_rerun_directives(false)
        .include_file("_connectrpc.rs")
        .compile()?;
    Ok(())
}

/// Ties each request to its route and its answer, so that a client cannot mismatch them.
fn methods(compiler: &protox::Compiler) -> Result<String, std::fmt::Error> {
    let mut code = String::new();
    for service in compiler.descriptor_pool().services() {
        for method in service.methods() {
            let (request, response) = (method.input(), method.output());
            let (request, response) = (request.name(), response.name());
            let path = format!("/{}/{}", service.full_name(), method.name());
            writeln!(code, "impl Method for {request} {{ type Response = {response}; const PATH: &str = {path:?}; }}")?;
        }
    }
    Ok(code)
}

/// Embeds `dashboard/app` as it is, without its type declarations.
fn dashboard() -> Result<String, Box<dyn Error>> {
    let root = Path::new("dashboard/app");
    println!("cargo::rerun-if-changed={}", root.display());
    let (mut unseen, mut files) = (vec![root.to_owned()], Vec::new());
    while let Some(path) = unseen.pop() {
        if path.is_dir() {
            unseen.extend(path.read_dir()?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()?);
        } else if path.extension().is_some_and(|end| ["html", "js", "css", "svg", "txt"].iter().any(|it| end == *it)) {
            files.push((path.strip_prefix(root)?.to_owned(), std::fs::read_to_string(&path)?));
        }
    }
    files.sort();
    let mut edition = DefaultHasher::new();
    files.hash(&mut edition);
    Ok(format!("const EDITION: &str = \"{:016x}\"; const FILES: &[(&str, &str)] = &{files:?};", edition.finish()))
}
