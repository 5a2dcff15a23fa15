//! `runnel init` creates a project with a first flow.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use runnel_sandbox::builtin_node_types;
use serde_json::json;

use crate::client::{DATA_FOLDER, DEFAULT_ADDRESS};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::schema;

/// Start a project with a first flow
#[derive(clap::Args)]
#[command(after_help = "Example:
  runnel init hello && cd hello && runnel dev")]
pub struct Init {
    /// The project's folder, which is made if need be
    #[arg(default_value = ".")]
    dir: PathBuf,
}

impl Init {
    pub fn run(self, context: &Context) -> Result {
        std::fs::create_dir_all(&self.dir).map_err(Error::io("make", &self.dir))?;
        let flow = self.dir.join("hello.flow.yaml");
        match File::create_new(&flow).and_then(|mut file| file.write_all(include_bytes!("hello.flow.yaml"))) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                return Err(Error::usage(format!("{} exists and was left alone; name another folder", flow.display())));
            }
            written => written.map_err(Error::io("write", &flow))?,
        }
        let schema_file = self.dir.join(schema::FILE);
        if !schema_file.exists() {
            std::fs::write(&schema_file, schema::text(builtin_node_types()))
                .map_err(Error::io("write", &schema_file))?;
        }
        let ignore = self.dir.join(".gitignore");
        ignore_data_folder(&ignore).map_err(Error::io("write", &ignore))?;

        let enter = if self.dir == Path::new(".") { String::new() } else { format!("cd {} && ", self.dir.display()) };
        context.print(&json!({ "flow": flow.to_string_lossy() }), || {
            format!(
                "Made {}. Next:\n  {enter}runnel dev\n  curl http://{DEFAULT_ADDRESS}/t/default/hello --json '{}'",
                flow.display(),
                r#"{"name": "Ada"}"#,
            )
        })
    }
}

/// The data folder holds keys, which must stay out of version control.
fn ignore_data_folder(path: &Path) -> std::io::Result<()> {
    let mut file = File::options().create(true).append(true).open(path)?;
    let present = String::from_utf8_lossy(&std::fs::read(path)?).into_owned();
    if present.lines().any(|line| line.trim_matches('/') == DATA_FOLDER) {
        return Ok(());
    }
    let separator = if present.is_empty() || present.ends_with('\n') { "" } else { "\n" };
    writeln!(file, "{separator}{DATA_FOLDER}/")
}
