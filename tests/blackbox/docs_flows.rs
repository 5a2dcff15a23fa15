//! The examples in the manual's pages on flow files and on expressions.

use serde_json::{Value, json};

use crate::support::{Server, repo_path};

fn page(name: &str) -> String {
    std::fs::read_to_string(repo_path(name)).unwrap()
}

fn parse(text: &str) -> Value {
    serde_json::from_str(text).unwrap_or_else(|error| panic!("{text}: {error}"))
}

fn output(server: &Server, flow: &str, body: &Value) -> Value {
    let url = server.deploy(flow)["triggers"][0]["url"].take();
    let id = crate::support::Request::new("POST", url.as_str().unwrap()).json(body).send().execution_id();
    server.wait_for_status(&id, "completed")["output"].take()
}

#[test]
fn each_flow_gives_the_output_written_under_it() {
    let (server, page) = (Server::start(), page("docs/flow-files.md"));
    let examples: Vec<_> = page.split("```yaml\n").skip(1).collect();
    assert!(examples.len() > 5);
    for example in examples {
        let (flow, after) = example.split_once("```\n\nWith the body ").expect("an example states its body and output");
        let quoted: Vec<_> = after.split('`').collect();
        let head =
            if flow.starts_with("flow:") { "" } else { "flow: example\ntriggers: { hook: { type: webhook } }\n" };
        assert_eq!(output(&server, &format!("{head}{flow}"), &parse(quoted[1])), parse(quoted[3]), "{flow}");
    }
}

#[test]
fn each_expression_gives_the_result_written_beside_it() {
    let page = page("docs/expressions.md");
    let body = parse(page.split("```json\n").nth(1).unwrap().split("```").next().unwrap());
    let tables =
        page.split("\n\n").filter(|block| block.lines().next().is_some_and(|head| head.ends_with("| Result |")));
    let rows = tables.flat_map(|table| table.lines().skip(2));
    let examples: Vec<_> = rows.map(|row| row[3..row.len() - 3].split_once("` | `").unwrap()).collect();
    assert!(examples.len() > 40);
    let braced = |source: &str| if source.contains("{{") { source.to_owned() } else { format!("{{{{ {source} }}}}") };
    let all: Vec<_> = examples.iter().map(|(source, _)| braced(&source.replace("\\|", "|"))).collect();
    let nodes = json!([{ "id": "all", "use": "set", "with": { "all": all } }]);
    let flow = json!({ "flow": "example", "triggers": { "hook": { "type": "webhook" } }, "nodes": nodes });
    let results = output(&Server::start(), &flow.to_string(), &body);
    for (position, (source, expected)) in examples.iter().enumerate() {
        // As text, so that the order of keys and the spelling of numbers count.
        assert_eq!(results["all"][position].to_string(), parse(expected).to_string(), "{source}");
    }
}
