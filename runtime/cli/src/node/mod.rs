//! `runnel node` creates, builds and inspects node types.

mod cargo;
mod inspect;
mod reference;
mod scaffold;

use std::path::PathBuf;

use serde_json::json;

use crate::context::Context;
use crate::error::Result;

/// Write your own node types, and look at those that exist
#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  runnel node new greet
  runnel node test greet
  runnel node build greet
  runnel node inspect greet/greet.wasm
  runnel node inspect store.set")]
pub enum Command {
    /// Make a Rust crate with one node, its test and a flow that uses it
    New {
        /// The new folder; its name becomes the node's
        name: PathBuf,
    },
    /// Compile a crate to DIR/NAME.wasm, with the compiler in RUSTC if that is set
    Build {
        #[arg(default_value = ".")]
        dir: PathBuf,
    },
    /// Run a crate's tests natively, against the SDK's fake host
    Test {
        #[arg(default_value = ".")]
        dir: PathBuf,
        /// Passed on to `cargo test`
        #[arg(last = true)]
        arguments: Vec<String>,
    },
    /// Show what a component's nodes, or a built-in node, take and give
    Inspect {
        /// A component, or the name of a built-in node
        file: PathBuf,
        #[command(flatten)]
        cache: inspect::Cache,
    },
    /// List the built-in node types and those deployed on the server
    List,
    /// Print a reference in Markdown
    Docs {
        /// A component [default: the built-in nodes]
        file: Option<PathBuf>,
        #[command(flatten)]
        cache: inspect::Cache,
    },
}

impl Command {
    pub fn run(self, context: &Context) -> Result {
        match self {
            Self::New { name } => scaffold::create(&name, context),
            Self::Build { dir } => inspect::show_built(&cargo::build(&dir)?, context),
            Self::Test { dir, arguments } => {
                cargo::test(&dir, &arguments, context.json)?;
                context.print(&json!({ "passed": true }), || "The tests passed.".into())
            }
            Self::Inspect { file, cache } => inspect::show(&file, &cache, context),
            Self::List => inspect::list(context),
            Self::Docs { file, cache } => inspect::docs(file.as_deref(), &cache, context),
        }
    }
}
