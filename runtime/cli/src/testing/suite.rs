//! The tests at a path, and the project that they run against.

use std::collections::BTreeMap;
use std::path::Path;

use runnel_flow::case::TestFile;
use runnel_flow::{Catalogue, ComponentInfo, FileKind, Flow, FlowLimits, SourceFile};
use runnel_sandbox::{Inspected, builtin_node_types};
use runnel_types::{Code, Fault, did_you_mean};

use crate::error::{Error, Result};
use crate::project::{self, Project};

/// Test files and a project, as read.
pub struct Suite {
    project: Project,
    tests: Vec<SourceFile>,
    /// Whether one file was named. Its neighbours then come along only if they have no mistakes.
    is_one_file: bool,
}

/// A suite without mistakes.
pub(super) struct Compiled {
    pub files: Vec<SourceFile>,
    /// By path.
    pub components: Vec<(String, Vec<u8>)>,
    pub flows: BTreeMap<String, Flow>,
    /// By path, as seen from the current folder.
    pub tests: Vec<(String, TestFile)>,
}

impl Suite {
    /// The tests in and below a folder, or one test file, or the test file that has a flow file's name.
    pub fn find(path: &Path) -> Result<Option<Self>> {
        let is_one_file = !path.metadata().map_err(Error::io("read", path))?.is_dir();
        let root = Self::folder(path);
        let mut names = project::file_names(root, !is_one_file)?;
        let named = path.file_name().unwrap_or_default().to_string_lossy();
        let stem = |name: &str| name.rsplitn(3, '.').last().map(str::to_owned);
        let is_test = |name: &String| FileKind::of(name) == Some(FileKind::Test);
        let mut tests: Vec<_> = names.extract_if(.., |name| is_test(name)).collect();
        tests.retain(|name| !is_one_file || stem(name) == stem(&named));
        if tests.is_empty() {
            return Ok(None);
        }
        let project = Project::of(root, names)?;
        let read = |name: String| {
            Ok(SourceFile { bytes: project.bytes_of(&name)?, path: project.locate(&name).display().to_string() })
        };
        Ok(Some(Self { tests: tests.into_iter().map(read).collect::<Result<_>>()?, project, is_one_file }))
    }

    /// The folder that a path's project is in.
    pub fn folder(path: &Path) -> &Path {
        let parent = path.parent().filter(|parent| *parent != Path::new(""));
        if path.is_dir() { path } else { parent.unwrap_or(Path::new(".")) }
    }

    /// The components that the project names, relative to its folder.
    pub fn component_paths(&self) -> Vec<String> {
        self.project.component_paths()
    }

    pub(super) fn compile(self, inspect: impl Fn(Vec<u8>) -> Result<Inspected, Fault>) -> Result<Compiled> {
        let (project, limits) = (&self.project, FlowLimits::default());
        let (mut components, mut described) = (Vec::new(), BTreeMap::new());
        for path in project.component_paths() {
            let found = project.bytes_of(&path).map_err(|error| error.to_string()).and_then(|bytes| {
                let Inspected { digest, node_types, .. } = inspect(bytes.clone()).map_err(|fault| fault.to_string())?;
                components.push((path.clone(), bytes));
                Ok(ComponentInfo { digest, node_types })
            });
            described.insert(path, found);
        }
        let catalogue = Catalogue { builtin: builtin_node_types(), components: &described, limits };
        let (mut files, mut left_out) = (project.files.clone(), Vec::new());
        let compiled = match runnel_flow::compile(&files, &catalogue) {
            Err(mistakes) if self.is_one_file => {
                files.retain(|file| !mistakes.iter().any(|mistake| mistake.file == file.path));
                left_out = mistakes.clone();
                runnel_flow::compile(&files, &catalogue).map_err(|_| mistakes)
            }
            compiled => compiled,
        };
        let snapshots = compiled.map_err(|mistakes| project.mistakes(mistakes))?.flows.into_iter();
        let flows: BTreeMap<_, _> =
            snapshots.map(|snapshot| Ok((snapshot.name().to_owned(), Flow::new(snapshot)?))).collect::<Result<_>>()?;

        let (mut tests, mut mistakes) = (Vec::new(), Vec::new());
        for file in &self.tests {
            match TestFile::read(file, limits.file_bytes) {
                Ok(test) if flows.contains_key(&test.flow.value) => tests.push((file.path.clone(), test)),
                Ok(_) if !left_out.is_empty() => return Err(project.mistakes(left_out)),
                Ok(TestFile { flow, .. }) => {
                    let help = match did_you_mean(&flow.value, flows.keys().map(String::as_str)) {
                        Some(meant) => format!("did you mean `{meant}`?"),
                        None => "run the tests on the folder that holds its file".to_owned(),
                    };
                    mistakes.push(flow.at.failure(
                        Code::UNKNOWN_FLOW,
                        format!("there is no flow `{}`", flow.value),
                        Some(help),
                    ));
                }
                Err(found) => mistakes.extend(found),
            }
        }
        if mistakes.is_empty() {
            Ok(Compiled { files, components, flows, tests })
        } else {
            Err(Error::Mistakes(mistakes))
        }
    }
}
