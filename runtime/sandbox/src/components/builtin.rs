//! The components that ship in the binary.

use std::collections::HashMap;
use std::sync::LazyLock;

use runnel_flow::NodeType;

/// The name of the component whose instances may serve many runs of one tenant.
const STATELESS: &str = "core";

pub(super) struct Builtin {
    name: &'static str,
    /// The component, compressed with zstd.
    pub compressed: &'static [u8],
    /// The component's output from `runnel node inspect --json`. It is recorded so that a flow can be checked without
    /// compiling any component.
    description: &'static str,
}

impl Builtin {
    pub(super) fn is_stateless(&self) -> bool {
        self.name == STATELESS
    }
}

macro_rules! builtins {
    ($($name:literal),*) => {
        [$(Builtin {
            name: $name,
            compressed: include_bytes!(concat!("../../../../guests/dist/", $name, ".wasm.zst")),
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
struct BuiltinIndex {
    node_types: Vec<NodeType>,
    /// For each node type, the position in [`BUILTINS`] of the component that provides it.
    providers: HashMap<String, usize>,
}

static INDEX: LazyLock<BuiltinIndex> = LazyLock::new(|| {
    let mut index = BuiltinIndex::default();
    for (position, builtin) in BUILTINS.iter().enumerate() {
        let Description { nodes: node_types } =
            serde_json::from_str(builtin.description).expect("the descriptions compiled into the binary are valid");
        index.providers.extend(node_types.iter().map(|node_type| (node_type.name.clone(), position)));
        index.node_types.extend(node_types);
    }
    index
});

/// The node types that ship in the binary.
pub fn builtin_node_types() -> &'static [NodeType] {
    &INDEX.node_types
}

/// The position in [`BUILTINS`] of the component that provides `node_type`.
pub(super) fn provider(node_type: &str) -> Option<usize> {
    INDEX.providers.get(node_type).copied()
}
