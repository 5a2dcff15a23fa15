//! `runnel node new` creates a node's crate. The crate gets its own copy of the SDK, so it builds anywhere and matches
//! this server.

use std::path::Path;

use include_dir::{Dir, DirEntry, include_dir};
use runnel_sandbox::builtin_node_types;
use serde_json::json;

use crate::context::Context;
use crate::error::{Error, Result};

/// The placeholder that the templates have for the node's name.
const NAME: &str = "NODE_NAME";

const TEMPLATES: [(&str, &str); 4] = [
    ("Cargo.toml", include_str!("template/Cargo.toml.in")),
    ("src/lib.rs", include_str!("template/lib.rs.in")),
    ("NODE_NAME.flow.yaml", include_str!("template/flow.yaml.in")),
    (".gitignore", "/target\n/*.wasm\n/.runnel\n"),
];

const SDK_FILES: [(&str, &str); 3] = [
    // The crate starts from the versions that the SDK is tested with; Cargo adds the rest.
    ("Cargo.lock", include_str!("../../../../guest-sdk/Cargo.lock")),
    ("sdk/guest-sdk/Cargo.toml", include_str!("../../../../guest-sdk/Cargo.toml")),
    ("sdk/guest-sdk/macros/Cargo.toml", include_str!("../../../../guest-sdk/macros/Cargo.toml")),
];

static SDK_FOLDERS: [(&str, Dir); 3] = [
    ("sdk/wit", include_dir!("$CARGO_MANIFEST_DIR/../../wit")),
    ("sdk/guest-sdk/src", include_dir!("$CARGO_MANIFEST_DIR/../../guest-sdk/src")),
    ("sdk/guest-sdk/macros/src", include_dir!("$CARGO_MANIFEST_DIR/../../guest-sdk/macros/src")),
];

pub fn create(dir: &Path, context: &Context) -> Result {
    let name = dir.file_name().unwrap_or_default().to_string_lossy();
    check_name(&name)?;
    if dir.is_file() || dir.read_dir().is_ok_and(|mut entries| entries.next().is_some()) {
        return Err(Error::usage(format!("{} exists and was left alone; choose another name", dir.display())));
    }
    for (path, template) in TEMPLATES {
        write(&dir.join(path.replace(NAME, &name)), template.replace(NAME, &name).as_bytes())?;
    }
    for (path, content) in SDK_FILES {
        write(&dir.join(path), content.as_bytes())?;
    }
    for (path, folder) in &SDK_FOLDERS {
        unpack(folder, &dir.join(path))?;
    }
    context.print(&json!({ "name": name, "dir": dir.to_string_lossy() }), || {
        let dir = dir.display();
        format!(
            "Made the node `{name}` in {dir}/src/lib.rs. Next:\n  runnel node test {dir}\n  runnel node build {dir}\n  \
             runnel dev {dir}"
        )
    })
}

/// Checks that the name is valid for a crate, a node type, a flow and a webhook's path, because it is used for all.
fn check_name(name: &str) -> Result {
    let is_word = |word: &str| !word.is_empty() && word.bytes().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit());
    if !name.starts_with(|c: char| c.is_ascii_lowercase()) || !name.split(['-', '_']).all(is_word) {
        return Err(Error::usage(format!("`{name}` cannot name a node; use lower-case words, as in `tax-rate`")));
    }
    if builtin_node_types().iter().any(|builtin| builtin.name == name) {
        return Err(Error::usage(format!("`{name}` is a built-in node; choose another name")));
    }
    Ok(())
}

fn unpack(folder: &Dir, root: &Path) -> Result {
    folder.entries().iter().try_for_each(|entry| match entry {
        DirEntry::Dir(inner) => unpack(inner, root),
        DirEntry::File(file) => write(&root.join(file.path()), file.contents()),
    })
}

fn write(path: &Path, content: &[u8]) -> Result {
    let written = path.parent().map_or(Ok(()), std::fs::create_dir_all).and_then(|()| std::fs::write(path, content));
    written.map_err(Error::io("write", path))
}
