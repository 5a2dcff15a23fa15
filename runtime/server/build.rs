//! Generates the Connect messages and services from `proto/`, without `protoc`.

use std::collections::BTreeSet;
use std::error::Error;
use std::fmt::Write;
use std::path::PathBuf;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let out = PathBuf::from(std::env::var("OUT_DIR")?);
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
    let strict = "#[serde(deny_unknown_fields)]";
    messages.message_attributes = strict_messages(&compiler).into_iter().map(|name| (name, strict.into())).collect();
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

/// The messages in which an unknown JSON field is refused: those of every method that may change something. Ignoring a
/// misspelt field there, such as `dry-run`, would make another change than the caller asked for.
fn strict_messages(compiler: &protox::Compiler) -> BTreeSet<String> {
    const READING_VERBS: [&str; 11] =
        ["List", "Get", "History", "Stats", "Search", "Sync", "Health", "Usage", "Labels", "Missing", "Export"];
    let pool = compiler.descriptor_pool();
    let methods = pool.services().flat_map(|service| service.methods().collect::<Vec<_>>());
    let changing = methods.filter(|method| !READING_VERBS.iter().any(|verb| method.name().ends_with(verb)));
    let (mut unvisited, mut names) = (changing.map(|method| method.input()).collect::<Vec<_>>(), BTreeSet::new());
    while let Some(message) = unvisited.pop() {
        if !message.is_map_entry() && names.insert(format!(".{}", message.full_name())) {
            unvisited.extend(message.fields().filter_map(|field| field.kind().as_message().cloned()));
        }
    }
    names
}
