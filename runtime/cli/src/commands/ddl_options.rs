//! The flags that choose the DDL provider, which must acknowledge each change to tables.

use std::path::{Path, PathBuf};

use runnel_host::DdlProvider;

use crate::error::{Error, Result};

#[derive(clap::Args)]
#[command(about = None, long_about = None)]
pub struct DdlOptions {
    /// Who must acknowledge a change to tables before it is made
    #[arg(long, value_name = "PROVIDER", value_enum, default_value = "direct")]
    ddl_provider: Provider,
    /// Where the file provider writes TENANT.sql [default: ddl in the data folder]
    #[arg(long, value_name = "DIR")]
    ddl_dir: Option<PathBuf>,
    /// Where the webhook provider posts
    #[arg(long, value_name = "URL")]
    ddl_url: Option<reqwest::Url>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Provider {
    Direct,
    File,
    Webhook,
}

impl DdlOptions {
    pub fn provider(&self, data: &Path) -> Result<DdlProvider> {
        match (self.ddl_provider, &self.ddl_dir, &self.ddl_url) {
            (Provider::Direct, None, None) => Ok(DdlProvider::Direct),
            (Provider::File, folder, None) => Ok(DdlProvider::File(folder.clone().unwrap_or_else(|| data.join("ddl")))),
            (Provider::Webhook, None, Some(url)) => Ok(DdlProvider::Webhook(url.to_string())),
            _ => Err(Error::usage(
                "--ddl-provider webhook needs --ddl-url, and only it takes one; --ddl-dir is for `file`",
            )),
        }
    }
}
