//! The components that ship in the binary.

use std::collections::HashMap;
use std::sync::LazyLock;

use runnel_flow::NodeType;

pub(super) struct Builtin {
    /// The component, compressed with zstd.
    pub packed: &'static [u8],
    /// What `runnel node inspect --json` says of it, recorded so that checking a flow compiles nothing.
    description: &'static str,
}

macro_rules! builtins {
    ($($name:literal),*) => {
        [$(Builtin {
            packed: include_bytes!(concat!("../../../../guests/dist/", $name, ".wasm.zst")),
            description: include_str!(concat!("../../../../guests/dist/", $name, ".json")),
        }),*]
    };
}

pub(super) static BUILTINS: &[Builtin] = &builtins!["core", "http", "template", "js"];

#[derive(serde::Deserialize)]
struct Description {
    nodes: Vec<NodeType>,
}

#[derive(Default)]
struct Catalogue {
    node_types: Vec<NodeType>,
    /// Each node type's position in [`BUILTINS`].
    providers: HashMap<String, usize>,
}

static CATALOGUE: LazyLock<Catalogue> = LazyLock::new(|| {
    let mut catalogue = Catalogue::default();
    for (position, builtin) in BUILTINS.iter().enumerate() {
        let Description { nodes: node_types } =
            serde_json::from_str(builtin.description).expect("the descriptions compiled into the binary are valid");
        catalogue.providers.extend(node_types.iter().map(|node_type| (node_type.name.clone(), position)));
        catalogue.node_types.extend(node_types);
    }
    catalogue
});

/// The node types that ship in the binary.
pub fn builtin_node_types() -> &'static [NodeType] {
    &CATALOGUE.node_types
}

pub(super) fn provider(node_type: &str) -> Option<usize> {
    CATALOGUE.providers.get(node_type).copied()
}
