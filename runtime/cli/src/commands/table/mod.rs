//! `runnel table` reads and changes tables and their rows.

mod read;
mod schema;
mod show;
mod transfer;
mod write;

use crate::context::Context;
use crate::error::Result;

/// Read and change tables and their rows
#[derive(clap::Subcommand)]
#[command(after_help = r#"Examples:
  runnel table list
  runnel table insert orders '{"order": "A-1", "total": 12.5}'
  runnel table query orders --filter total.gt=5 --sort -total
  runnel table update orders ID '{"total": 14}'"#)]
pub enum Command {
    #[command(flatten)]
    Schema(schema::Command),
    #[command(flatten)]
    Read(read::Command),
    #[command(flatten)]
    Write(write::Command),
    #[command(flatten)]
    Transfer(transfer::Command),
}

impl Command {
    pub fn run(self, context: &Context) -> Result {
        match self {
            Self::Schema(command) => command.run(context),
            Self::Read(command) => command.run(context),
            Self::Write(command) => command.run(context),
            Self::Transfer(command) => command.run(context),
        }
    }
}
