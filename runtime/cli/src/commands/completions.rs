//! `runnel completions` prints a shell's completion script.

use clap_complete::Shell;

use crate::error::Result;
use crate::{args, output};

/// Print a script that makes your shell complete commands and flags
#[derive(clap::Args)]
#[command(after_help = "Examples:
  source <(runnel completions bash)
  runnel completions fish > ~/.config/fish/completions/runnel.fish")]
pub struct Completions {
    shell: Shell,
}

impl Completions {
    pub fn run(self) -> Result {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut args::tree(), "runnel", &mut script);
        output::raw(&script)
    }
}
