//! From a project's files to snapshots, or to every mistake in them.
//!
//! A reader that meets a mistake reports it and goes on with its best guess, so that one pass finds them all and
//! none is the echo of another. Guesses never leave this module: a project with any mistake gives no snapshot.

mod call;
mod components;
mod edges;
mod file;
mod names;
mod nodes;
mod schema;

use std::collections::{BTreeMap, BTreeSet, HashMap};

use indexmap::IndexMap;
use runnel_types::{Code, decode_text};

pub(crate) use self::call::retry;
use crate::document::{self, Item, Report};
use crate::table::Source;
use crate::table::read::Declared;
use crate::{Diagnostic, Hookup, NodeType, Snapshot, TableSpec};

/// A file of a project.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SourceFile {
    /// Relative to the project, with `/` between its parts.
    pub path: String,
    /// Its content.
    pub bytes: Vec<u8>,
}

/// What the name of a file says that it holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileKind {
    /// `*.flow.yaml`
    Flow,
    /// `*.tables.yaml`
    Tables,
    /// `*.test.yaml`, which is never deployed.
    Test,
}

impl FileKind {
    /// The kind of a file that ends in `.yaml`, `.yml` or `.json`; `None` if its name is no project file's.
    pub fn of(path: &str) -> Option<Self> {
        let (stem, _) = path.rsplit_once('.').filter(|(_, extension)| matches!(*extension, "yaml" | "yml" | "json"))?;
        match stem.rsplit_once('.')?.1 {
            "flow" => Some(Self::Flow),
            "tables" => Some(Self::Tables),
            "test" => Some(Self::Test),
            _ => None,
        }
    }
}

/// A custom component that has been inspected.
#[derive(Clone, Debug, PartialEq)]
pub struct ComponentInfo {
    /// Its SHA-256 in hex.
    pub digest: String,
    /// What it describes.
    pub node_types: Vec<NodeType>,
}

/// How large a flow may be. 0 means no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlowLimits {
    /// The size of one file.
    pub file_bytes: usize,
    /// The nodes of one flow, loops and their bodies included.
    pub nodes: usize,
}

impl Default for FlowLimits {
    fn default() -> Self {
        Self { file_bytes: 1 << 20, nodes: 1000 }
    }
}

/// What a project is checked against.
#[derive(Clone, Copy, Debug)]
pub struct Catalogue<'a> {
    /// The node types that ship in the binary.
    pub builtin: &'a [NodeType],
    /// For each of [`component_paths`], the component or why it was refused.
    pub components: &'a BTreeMap<String, Result<ComponentInfo, String>>,
    /// How large a flow may be.
    pub limits: FlowLimits,
}

/// A project without mistakes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Project {
    /// In the order of the files.
    pub flows: Vec<Snapshot>,
    /// From all files. A table that several declare has the columns of them all.
    pub tables: Vec<TableSpec>,
    /// What its pipes ask of their tables, which need not be among `tables`.
    pub hookups: Vec<Hookup>,
}

/// The paths that `components:` names, relative to the project. Files that cannot be read name none.
pub fn component_paths(files: &[SourceFile]) -> Vec<String> {
    let mut paths = BTreeSet::new();
    for file in files.iter().filter(|file| matches!(FileKind::of(&file.path), None | Some(FileKind::Flow))) {
        if let (_, Some(root)) = open(file, 0) {
            paths.extend(components::paths(&root, &file.path));
        }
    }
    paths.into_iter().collect()
}

/// Checks a project. Tests among the files are passed over, and a file with no telling name is read by its content.
pub fn compile(files: &[SourceFile], catalogue: &Catalogue<'_>) -> Result<Project, Vec<Diagnostic>> {
    let (mut shared, mut flows, mut diagnostics) = (Shared::default(), Vec::new(), Vec::new());
    let mut sources = files.iter().filter(|file| FileKind::of(&file.path) != Some(FileKind::Test)).peekable();
    if sources.peek().is_none() {
        let help = Some("a project is a folder of `*.flow.yaml` and `*.tables.yaml` files".to_owned());
        return Err(vec![Diagnostic { help, ..Diagnostic::new(Code::EMPTY_PROJECT, "there is no flow and no table") }]);
    }
    for source in sources {
        let (mut report, root) = open(source, catalogue.limits.file_bytes);
        match root {
            Some(root) if holds_only_tables(source, &root) => file::tables(&root, &mut shared, &mut report),
            Some(root) => flows.extend(file::flow(&root, catalogue, &mut shared, &mut report)),
            None => {}
        }
        diagnostics.extend(report.finish());
    }
    let hookups = std::mem::take(&mut shared.hookups);
    for hookup in &hookups {
        if let Some((table, _)) = shared.tables.get(&hookup.table) {
            diagnostics.extend(hookup.check(&table.columns, &table.features));
        }
    }
    let tables = shared.into_tables();
    if diagnostics.is_empty() { Ok(Project { flows, tables, hookups }) } else { Err(diagnostics) }
}

fn holds_only_tables(file: &SourceFile, root: &Item) -> bool {
    let has = |key| root.entry(key).is_some();
    FileKind::of(&file.path).map_or(has("tables") && !has("flow") && !has("nodes"), |kind| kind == FileKind::Tables)
}

pub(crate) fn open(file: &SourceFile, max_bytes: usize) -> (Report, Option<Item>) {
    let text = match file.bytes.len() {
        size if max_bytes > 0 && size > max_bytes => Err((
            Code::FILE_TOO_LARGE,
            format!("the file has {size} bytes, and the limit is {max_bytes}; split it into sub-flows"),
        )),
        _ => decode_text(&file.bytes).map_err(|error| (Code::INVALID_ENCODING, error.to_string())),
    };
    match text {
        Ok(text) => {
            let mut report = Report::new(&file.path, text.replace("\r\n", "\n").replace('\r', "\n"));
            let root = document::load(&mut report);
            (report, root)
        }
        Err((code, message)) => {
            let mut report = Report::new(&file.path, String::new());
            report.error(code, Default::default(), message);
            (report, None)
        }
    }
}

/// What the files of a project have in common, each thing with the file or trigger that first claimed it.
#[derive(Default)]
struct Shared {
    flow_names: HashMap<String, String>,
    webhook_paths: HashMap<String, String>,
    tables: IndexMap<String, (TableSpec, String)>,
    schemas: schema::Schemas,
    hookups: Vec<Hookup>,
}

impl Shared {
    /// `flow` is the flow whose file declares it, if any.
    fn add_table(&mut self, declared: &Declared, flow: Option<&str>, report: &mut Report) {
        let first = || (declared.spec.clone(), report.file().to_owned());
        let (table, file) = self.tables.entry(declared.spec.name.clone()).or_insert_with(first);
        crate::table::read::merge(table, file, declared, report);
        let source = declared.spec.as_source(flow);
        match table.sources.iter_mut().find(|known| known.flow == source.flow) {
            Some(known) => {
                known.columns.extend(source.columns);
                known.has_features |= source.has_features;
            }
            None => table.sources.push(source),
        }
    }

    /// A flow of the project that does not declare a table gives up whatever it declared of it before.
    fn into_tables(self) -> Vec<TableSpec> {
        let mut tables: Vec<_> = self.tables.into_values().map(|(table, _)| table).collect();
        for table in &mut tables {
            for flow in self.flow_names.keys().cloned().map(Some) {
                if table.sources.iter().all(|source| source.flow != flow) {
                    table.sources.push(Source { flow, ..Source::default() });
                }
            }
        }
        tables
    }
}
