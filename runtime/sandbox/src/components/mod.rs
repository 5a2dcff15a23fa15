//! From a component's bytes to something that can be instantiated.

mod builtin;
mod cache;
mod contract;
mod describe;
mod loader;

pub use builtin::builtin_node_types;
pub(crate) use describe::describe;
pub(crate) use loader::Loader;
use runnel_flow::NodeType;
use runnel_types::{Code, Fault};
use serde::Serialize;
use tokio::sync::OnceCell;

use crate::guest::Guest;
use crate::interfaces::ProviderPre;

/// A component that is compiled and linked.
pub struct Component {
    digest: String,
    pre: ProviderPre<Guest>,
    slots: u32,
    node_types: OnceCell<Vec<NodeType>>,
}

/// What a component that passed inspection provides and uses.
#[derive(Clone, Debug, Serialize)]
pub struct Inspected {
    /// The SHA-256 of its file, in hex.
    pub digest: String,
    /// Its answer to `describe`.
    pub node_types: Vec<NodeType>,
    /// The interfaces that it imports.
    pub imports: Vec<String>,
}

impl Component {
    /// The SHA-256 of the file that it was loaded from, in hex.
    pub fn digest(&self) -> &str {
        &self.digest
    }

    pub(crate) fn pre(&self) -> &ProviderPre<Guest> {
        &self.pre
    }

    /// How many of the pool's slots one instance takes.
    pub(crate) fn slots(&self) -> u32 {
        self.slots
    }

    pub(crate) fn imports(&self) -> Vec<String> {
        let component = self.pre.instance_pre().component();
        component.component_type().imports(component.engine()).map(|(name, _)| name.to_owned()).collect()
    }
}

impl std::fmt::Debug for Component {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Component").field("digest", &self.digest).finish_non_exhaustive()
    }
}

fn invalid(message: impl Into<String>) -> Fault {
    Fault::new(Code::COMPONENT_INVALID, message)
}

/// Runs work that is too slow for an async thread.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T, Fault> + Send + 'static) -> Result<T, Fault> {
    tokio::task::spawn_blocking(work)
        .await
        .unwrap_or_else(|error| Err(invalid(format!("the component could not be processed: {error}"))))
}
