//! Writes each component's node types to `dist/NAME.json`, so that a server can check flows without compiling any.

fn main() -> std::io::Result<()> {
    let components = [
        ("core", runnel_nodes_core::node_types()),
        ("http", runnel_nodes_http::node_types()),
        ("js", runnel_nodes_js::node_types()),
        ("template", runnel_nodes_template::node_types()),
    ];
    for (name, node_types) in components {
        std::fs::write(format!("dist/{name}.json"), serde_json::to_string_pretty(&node_types)? + "\n")?;
    }
    Ok(())
}
