//! The flags that every command takes.

use std::io::{IsTerminal, Write};

use buffa::MessageName;
use serde::Serialize;
use serde_json::Value;

use crate::client::{Client, Target};
use crate::error::{Error, Result};
use crate::output;

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Common options", about = None, long_about = None)]
pub struct Context {
    /// The server [default: the one running in this folder, else http://127.0.0.1:7400]
    #[arg(long, global = true)]
    url: Option<String>,
    /// An API key [default: the admin key of the server running in this folder]
    #[arg(long = "key", value_name = "KEY", global = true)]
    api_key: Option<String>,
    /// The tenant to act in [default: the key's own, or `default` for the admin key]
    #[arg(long, value_name = "NAME", global = true)]
    pub tenant: Option<String>,
    /// A PEM file of authorities to trust for an https server, beside the public ones
    #[arg(long, value_name = "FILE", global = true)]
    ca_file: Option<std::path::PathBuf>,
    /// Print JSON instead of text for people
    #[arg(long, global = true)]
    pub json: bool,
    /// Do not ask before destroying data
    #[arg(long, short, global = true)]
    yes: bool,
}

impl Context {
    /// Creates a client for the server that the flags, the environment or the current folder select.
    pub fn client(&self) -> Result<Client> {
        let target = Target::find(self.url.as_deref(), self.api_key.as_deref())?;
        Client::with_ca_file(self.ca_file.as_deref(), target, self.tenant.as_deref())
    }

    /// Prints `value` if `--json` is given, and otherwise the text that `for_people` returns.
    pub fn print(&self, value: &Value, for_people: impl FnOnce() -> String) -> Result {
        if self.json { output::json(value) } else { output::text(&for_people()) }
    }

    /// Like [`Self::print`], for a message of the Connect API.
    pub fn show<M: MessageName + Serialize>(&self, message: &M, for_people: impl FnOnce() -> String) -> Result {
        if self.json { output::json(&output::plain_json(message)?) } else { output::text(&for_people()) }
    }

    /// Whether a person is there to answer a question.
    pub fn can_ask(&self) -> bool {
        std::io::stdin().is_terminal()
    }

    /// Asks whether to go on with `action`, such as "delete the tag canary".
    pub fn confirm(&self, action: &str) -> Result {
        if self.yes {
            return Ok(());
        }
        if !self.can_ask() {
            return Err(Error::usage(format!("this would {action}, and there is no terminal to ask; add --yes")));
        }
        let mut answer = String::new();
        write!(std::io::stderr(), "Really {action}? [y/N] ")
            .and_then(|()| std::io::stdin().read_line(&mut answer))
            .map_err(Error::io("read", "the terminal"))?;
        match answer.trim().to_lowercase().as_str() {
            "y" | "yes" => Ok(()),
            _ => Err(Error::usage("not confirmed, so nothing was changed")),
        }
    }
}
