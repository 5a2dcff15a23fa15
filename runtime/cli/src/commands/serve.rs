//! `runnel serve`.

use std::net::TcpListener;
use std::path::PathBuf;

use runnel_server::Tls;

use super::server_options::{ServerOptions, cannot_listen};
use crate::client::{DATA_FOLDER, DEFAULT_ADDRESS};
use crate::error::{Error, Result};
use crate::output;

/// Run the server, until SIGTERM or Ctrl-C
#[derive(clap::Args)]
#[command(after_help = "Examples:
  runnel serve --data /var/lib/runnel
  runnel serve --data data --listen 0.0.0.0:7400 --public-url https://hooks.example.com

The first start writes admin.key and master.key into the data folder, unless RUNNEL_ADMIN_KEY or RUNNEL_MASTER_KEY is set.")]
pub struct Serve {
    /// The data folder, which is made if need be
    #[arg(long, value_name = "DIR", default_value = DATA_FOLDER)]
    data: PathBuf,
    /// Port 0 takes a free one
    #[arg(long, value_name = "ADDR", default_value = DEFAULT_ADDRESS)]
    listen: String,
    /// Serve HTTPS with this PEM certificate chain, which is read again when it changes
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's PEM key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    #[command(flatten)]
    options: ServerOptions,
}

impl Serve {
    pub fn run(mut self) -> Result {
        let tls = self.tls_cert.zip(self.tls_key).map(|(chain, key)| Tls::from_files(&chain, &key));
        self.options.tls = tls.transpose().map_err(|error| Error::usage(error.to_string()))?;
        let listener = TcpListener::bind(&self.listen).map_err(cannot_listen(&self.listen))?;
        self.options.taking_over_bots().serve(&self.data, listener, |url| {
            // A server is worth running even if nobody reads what it prints.
            let _ = output::text(&format!("Listening on {url}"));
            Ok(())
        })
    }
}
