//! What earlier releases stored and compiled. Nothing in `fixtures/released` is ever made again: if a test here
//! fails, the product must change. A new format gets a new folder. `fixtures/released/README.md` describes the files.

mod first_release;
mod first_release_hosting;
mod unlinked_retries;

use std::path::Path;

use crate::support::{Cli, Server, ServerBuilder};

/// The settings of a server that has the keys with which the fixtures were recorded, and that may reach mocks.
fn with_recorded_keys() -> ServerBuilder {
    Server::builder()
        .allow_loopback()
        .env("RUNNEL_ADMIN_KEY", "the-admin-key-of-released-test-data")
        .env("RUNNEL_MASTER_KEY", "the-master-key-of-released-test-data")
}

/// Stops the server and replaces its data folder with a recorded one. The caller restarts the server.
fn replace_data(server: &mut Server, archive: &Path) {
    server.kill();
    std::fs::remove_dir_all(server.data_dir()).unwrap();
    std::fs::create_dir(server.data_dir()).unwrap();
    Cli::shell(&format!("tar --zstd -xf '{}'", archive.display())).dir(server.data_dir()).ok();
}
