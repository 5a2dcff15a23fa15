//! Writes each component's node types to `dist/NAME.json`, so that a server can check flows without compiling any.

fn main() -> std::io::Result<()> {
    for (name, node_types) in [("core", runnel_nodes_core::node_types())] {
        std::fs::write(format!("dist/{name}.json"), serde_json::to_string_pretty(&node_types)? + "\n")?;
    }
    Ok(())
}
