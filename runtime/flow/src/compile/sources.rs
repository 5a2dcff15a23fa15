//! Finds the files of a project that belong to each of its flows.

use std::collections::BTreeMap;

use super::{FileKind, SourceFile, components, holds_only_tables, open};

/// The files from which one flow was compiled.
#[derive(Debug)]
pub struct FlowSources<'a> {
    /// The flow's own file, and then the project's tables files.
    pub files: Vec<&'a SourceFile>,
    /// The paths of the components that the flow lists, relative to the project.
    pub components: Vec<String>,
}

/// Returns the sources of each flow of a project that has compiled, by the flow's name.
///
/// Every flow gets all the tables files. Together they are one declaration, of which a deploy must not get only a part.
pub fn sources_by_flow(files: &[SourceFile]) -> BTreeMap<String, FlowSources<'_>> {
    let (mut flows, mut tables) = (BTreeMap::new(), Vec::new());
    for file in files.iter().filter(|file| FileKind::of(&file.path) != Some(FileKind::Test)) {
        let (_, Some(root)) = open(file, 0) else { continue };
        if holds_only_tables(file, &root) {
            tables.push(file);
        } else if let Some(name) = root.entry("flow").and_then(|entry| entry.value.as_str()) {
            let components = components::paths(&root, &file.path);
            flows.insert(name.to_owned(), FlowSources { files: vec![file], components });
        }
    }
    flows.values_mut().for_each(|sources| sources.files.extend(&tables));
    flows
}
