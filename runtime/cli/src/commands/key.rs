//! `runnel key` creates, lists and revokes a tenant's API keys.

use runnel_server::proto::{KeyCreateRequest, KeyListRequest, KeyRevokeRequest};

use crate::context::Context;
use crate::error::Result;
use crate::output::{self, table};

/// Make and revoke a tenant's API keys
#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  runnel key create ci --tenant acme
  runnel key create finance-desk --role finance
  runnel key revoke ci --yes")]
pub enum Command {
    /// Make a key and print it, once
    Create {
        /// What histories and approvals will call it
        name: String,
        /// Repeatable. `admin`, the default, may do anything in its tenant
        #[arg(long, value_delimiter = ',')]
        role: Vec<String>,
    },
    /// List names and roles
    List,
    /// Make a key useless from now on
    Revoke { name: String },
}

impl Command {
    pub fn run(self, context: &Context) -> Result {
        let client = context.client()?;
        match self {
            Self::Create { name, role } => {
                let made = client.call(KeyCreateRequest { name, roles: role })?;
                context.show(&made, || {
                    output::status(&format!(
                        "Made {} ({}). It is shown only this once:",
                        made.name,
                        made.roles.join(", ")
                    ));
                    made.key.clone()
                })
            }
            Self::List => {
                let list = client.call(KeyListRequest {})?;
                let rows = list.keys.iter().cloned().map(|key| [key.name, key.roles.join(", "), key.created_at]);
                context
                    .show(&list, || table(&["NAME", "ROLES", "MADE"], rows, "No keys. Try `runnel key create NAME`."))
            }
            Self::Revoke { name } => {
                context.confirm(&format!("revoke the key {name} for good"))?;
                let done = format!("Revoked {name}.");
                context.show(&client.call(KeyRevokeRequest { name })?, || done)
            }
        }
    }
}
