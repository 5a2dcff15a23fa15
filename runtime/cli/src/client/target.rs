//! Finds the server to call, and an API key for it.

use std::path::Path;

use crate::error::{Error, Result};

/// The address on which a server listens by default.
pub const DEFAULT_ADDRESS: &str = "127.0.0.1:7400";
/// The data folder of `runnel dev`, and of `runnel serve` without `--data`.
pub const DATA_FOLDER: &str = ".runnel";
/// The file in a data folder to which a running server writes its URL.
pub const URL_FILE: &str = "server.url";

/// The URL of a server, and an API key for it.
pub struct Target {
    pub url: String,
    pub key: String,
}

impl Target {
    /// Uses `url` and `key` if they are given. Anything missing comes from the nearest data folder in or above the
    /// current folder.
    pub fn find(url: Option<&str>, key: Option<&str>) -> Result<Self> {
        let here = std::env::current_dir().unwrap_or_default();
        let local = here.ancestors().find_map(|folder| Self::of_data_folder(&folder.join(DATA_FOLDER)));
        let url = match (url.filter(|url| !url.is_empty()), &local) {
            (Some(url), _) if url.contains("://") => url.trim_end_matches('/').to_owned(),
            (Some(address), _) => format!("http://{}", address.trim_end_matches('/')),
            (None, Some(local)) => local.url.clone(),
            (None, None) => format!("http://{DEFAULT_ADDRESS}"),
        };
        let given = key.map(str::trim).filter(|key| !key.is_empty()).map(str::to_owned);
        // The admin key of a local data folder is never sent to any other server.
        let key = given.or_else(|| local.filter(|local| local.url == url).map(|local| local.key)).ok_or_else(|| {
            Error::usage(format!(
                "no API key for {url}; set RUNNEL_KEY (the first key is admin.key in the server's data folder), \
                 or run this in a folder where `runnel dev` is running"
            ))
        })?;
        Ok(Self { url, key })
    }

    /// Reads the URL and the admin key of the server that is running on a data folder.
    pub fn of_data_folder(folder: &Path) -> Option<Self> {
        let read = |name| std::fs::read_to_string(folder.join(name)).ok();
        let url = read(URL_FILE)?;
        let key = std::env::var("RUNNEL_ADMIN_KEY").ok().or_else(|| read("admin.key"))?;
        Some(Self { url: url.trim().to_owned(), key: key.trim().to_owned() })
    }
}
