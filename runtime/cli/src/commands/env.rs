//! `runnel env` manages the values that flows read as `env.NAME`.

use std::collections::BTreeMap;

use runnel_server::proto::{EnvDeleteRequest, EnvListRequest, EnvSetRequest};

use crate::context::Context;
use crate::error::{Error, Result};
use crate::output::table;
use crate::units;

/// Set the values that flows read as `env.NAME`; credentials belong in `runnel secret`
#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  runnel env set SHOP_URL=https://shop.example.com REGION=eu
  runnel env list")]
pub enum Command {
    /// Set values for new runs; a tag's override wins over them
    Set {
        /// One or more pairs, or one name and its value
        #[arg(value_name = "NAME=VALUE", required = true)]
        words: Vec<String>,
    },
    /// List names and values
    List,
    /// Delete a value
    Delete { name: String },
}

impl Command {
    pub fn run(self, context: &Context) -> Result {
        let client = context.client()?;
        match self {
            Self::Set { words } => {
                let pairs = pairs(&words)?;
                let names = pairs.iter().map(|(name, _)| name.as_str()).collect::<Vec<_>>().join(", ");
                let done = client.call(EnvSetRequest { env: pairs.into_iter().collect() })?;
                context.show(&done, || format!("Set {names}."))
            }
            Self::List => {
                let list = client.call(EnvListRequest {})?;
                let rows = BTreeMap::from_iter(list.env.clone()).into_iter().map(<[String; 2]>::from);
                context.show(&list, || table(&["NAME", "VALUE"], rows, "No values. Try `runnel env set NAME=VALUE`."))
            }
            Self::Delete { name } => {
                context.confirm(&format!("delete the value of {name}"))?;
                let done = format!("Deleted {name}.");
                context.show(&client.call(EnvDeleteRequest { name })?, || done)
            }
        }
    }
}

fn pairs(words: &[String]) -> Result<Vec<(String, String)>> {
    match words {
        [name, value] if !name.contains('=') => Ok(vec![(name.clone(), value.clone())]),
        _ => words.iter().map(|word| units::pair(word).map_err(|how| Error::usage(format!("{word}: {how}")))).collect(),
    }
}
