//! Writing nodes: the guide, the `node` commands, and the examples in three languages.

use std::fs;

use serde_json::{Value, json};

use crate::guests::{self, Builds};
use crate::support::{Cli, Project, Request, Server, eventually, repo_path, wait_until};

/// The code blocks of the guide, each with what follows its opening fence.
fn guide_blocks() -> Vec<(String, String)> {
    let guide = fs::read_to_string(repo_path("docs/writing-nodes.md")).unwrap();
    let blocks = guide.split("\n```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap());
    blocks.map(|(info, body)| (info.to_owned(), body.to_owned())).collect()
}

#[test]
fn the_guide_works_word_for_word() {
    let (mut script, mut answer) = (String::new(), None);
    for (info, body) in guide_blocks() {
        match info.split_once(" title=") {
            Some((_, file)) => script += &format!("cat >{file} <<'END_OF_FILE'\n{body}\nEND_OF_FILE\n"),
            None if info == "sh" => script += &format!("{body}\n"),
            None if info == "json" => answer = Some(body),
            None => panic!("this test does not know how to follow a `{info}` block"),
        }
    }
    let (server, folder) = (Server::start(), Project::empty());
    let printed = Builds::hold().of(server.shell(&script)).dir(folder.path()).ok();
    assert!(printed.contains("test adds_the_stored_rate ... ok"), "{printed}");
    assert!(printed.contains("The price before tax, in cents."), "{printed}");
    assert!(printed.ends_with(&answer.unwrap()), "{printed}");

    server.hook("vat", &json!({ "net": 1, "country": "XX" })).expect_error(500, "NO_RATE");
    let error = server.hook("vat", &json!({ "net": "ten", "country": "DE" })).expect_error(500, "VALIDATION_ERROR");
    assert_eq!(error["details"]["field"], "net");
    assert!(server.cli(["node", "list"]).ok().contains("Adds value-added tax"));
    assert!(Cli::new(["node", "docs", "vat/vat.wasm"]).dir(folder.path()).ok().starts_with("## vat\n"));

    let flow = fs::read_to_string(folder.path().join("vat/vat.flow.yaml")).unwrap();
    folder.write("vat/vat.flow.yaml", flow.replace("{ net:", "{ nett:"));
    server.cli(["deploy", "vat"]).dir(folder.path()).fails_with("did you mean `net`");
}

#[test]
fn a_new_crate_works_untouched_and_dev_follows_its_rebuilds() {
    let (builds, folder) = (Builds::hold(), Project::empty());
    let node = |command: &str| builds.of(Cli::new(["node", command, "say-hi"])).dir(folder.path());
    node("new").ok();
    assert!(node("test").ok().contains("test tests::greets_by_name ... ok"));
    assert_eq!(node("build").json()["nodes"][0]["name"], "say-hi");

    let mut dev = Cli::new(["dev", "--listen", "127.0.0.1:0"]).dir(folder.path().join("say-hi")).spawn();
    let line = dev.wait_for_line("/t/default/say-hi");
    let url = line.split_whitespace().find(|word| word.ends_with("/t/default/say-hi")).unwrap();
    let greeting =
        || Request::new("POST", url).json(&json!({ "name": "Ada" })).send().expect(200).json()["text"].take();
    assert_eq!(greeting(), "Hello, Ada!");

    let source = fs::read_to_string(folder.path().join("say-hi/src/lib.rs")).unwrap();
    folder.write("say-hi/src/lib.rs", source.replace("Hello, {}", "Welcome, {}"));
    node("test").fails_with("did not pass");
    node("build").ok();
    wait_until("the rebuilt node to answer", || greeting() == "Welcome, Ada!");

    folder.write("say-hi/src/lib.rs", source.replace("fn greet(", "async fn greet("));
    node("build").fails_with("a node cannot be `async`");
    assert_eq!(greeting(), "Welcome, Ada!");
}

#[test]
fn the_node_commands_explain_what_is_wrong() {
    let folder = Project::empty().with("taken/notes.txt", "mine").with("junk.wasm", "not WebAssembly");
    let node = |arguments: [&str; 2]| Cli::new(["node"].into_iter().chain(arguments)).dir(folder.path());
    node(["new", "Tax Rate"]).fails_with("lower-case words");
    node(["new", "http"]).fails_with("built-in");
    node(["new", "taken"]).fails_with("left alone");
    node(["build", "taken"]).fails_with("runnel node new");
    node(["inspect", "junk.wasm"]).fails_with("WebAssembly");
    node(["inspect", "store.sett"]).fails_with("did you mean `store.set`");
    node(["new", "fine"]).ok();
    node(["build", "fine"]).env("RUSTC", "false").fails_with("rustup target add wasm32-wasip2");
    assert_eq!(fs::read_dir(folder.path().join("taken")).unwrap().count(), 1);
}

#[test]
fn built_in_nodes_can_be_looked_up_without_a_server() {
    assert!(Cli::new(["node", "list"]).ok().contains("links.lookup"));
    assert!(Cli::new(["node", "inspect", "store.set"]).ok().contains("if_revision"));
}

#[test]
fn the_node_reference_is_current() {
    let page = fs::read_to_string(repo_path("docs/nodes.md")).unwrap();
    assert!(page == Cli::new(["node", "docs"]).ok(), "run `runnel node docs > docs/nodes.md`");
}

#[test]
fn the_compiled_built_in_nodes_are_current() {
    assert_eq!(Cli::shell("tools/build-guests --stale").dir(repo_path("")).ok(), "", "run tools/build-guests");
}

/// Builds an example with the command in its README.
fn example(language: &str, component: &str) -> Vec<u8> {
    let readme = fs::read_to_string(repo_path("examples/nodes/README.md")).unwrap();
    let row = readme.lines().find(|line| line.starts_with(&format!("| `{language}`"))).unwrap();
    // What comes before `&&` installs tools, which `./bootstrap install` has done.
    let command = row.rsplit('`').nth(1).unwrap().rsplit("&& ").next().unwrap();
    let needs: &[_] = if language == "rust" { &["wit", "guest-sdk"] } else { &["wit"] };
    guests::build(&format!("examples/nodes/{language}"), needs, command, component)
}

/// Deploys the flows `granted` and `denied`, which answer with a node's output.
fn serve_example(component: &[u8], node_type: &str, with: &Value, namespace: &str) -> Server {
    let mut project = Project::empty().with("node.wasm", component);
    for (name, allow) in [("granted", json!({ "store": [namespace] })), ("denied", json!({}))] {
        let flow = json!({
            "flow": name,
            "components": ["./node.wasm"],
            "triggers": { "hook": { "type": "webhook", "path": name, "response": "sync" } },
            "nodes": [
                { "id": "custom", "use": node_type, "allow": allow, "with": with },
                { "id": "reply", "use": "respond", "with": { "body": "{{ custom }}" } },
            ],
        });
        project = project.with(&format!("{name}.flow.yaml"), flow.to_string());
    }
    let server = Server::start();
    server.deploy_path(project.path());
    server
}

#[test]
fn the_rust_example_suspends_and_resumes() {
    let with = json!({ "key": "{{ trigger.body.key }}", "every": "{{ trigger.body.every }}", "queue": 1 });
    let server = serve_example(&example("rust", "throttle.wasm"), "throttle", &with, "throttle");
    server.hook("denied", &json!({ "key": "k", "every": "1s" })).expect_error(500, "PERMISSION_DENIED");

    // A run suspends only if it comes soon after the one before, which a busy machine may not manage at once.
    let body = json!({ "key": "k", "every": "2s" });
    let parked =
        eventually("a run to wait for its turn", || Some(server.hook("granted", &body)).filter(|r| r.status == 202));
    let run = server.wait_for_status(&parked.execution_id(), "completed");
    assert!(run["nodes"].as_array().unwrap().iter().any(|node| node["port"] == "passed"), "{run:#}");
}

#[test]
fn the_javascript_example_runs() {
    let with = json!({ "title": "{{ trigger.body.title }}" });
    let server = serve_example(&example("javascript", "slug.wasm"), "slug", &with, "slugs");
    let body = json!({ "title": "Hello, World!" });
    for slug in ["hello-world", "hello-world--2"] {
        assert_eq!(server.hook("granted", &body).expect(200).json(), json!({ "slug": slug }));
    }
    server.hook("denied", &body).expect_error(500, "PERMISSION_DENIED");
    server.hook("granted", &json!({ "title": "?" })).expect_error(500, "VALIDATION_ERROR");
}

#[test]
fn the_python_example_runs() {
    let with = json!({ "series": "latency", "value": "{{ trigger.body.value }}" });
    let server = serve_example(&example("python", "summary.wasm"), "summary", &with, "series");
    let outputs = [9, 1, 4].map(|value| server.hook("granted", &json!({ "value": value })).expect(200).json());
    assert_eq!(outputs[2], json!({ "count": 3, "median": 4 }));
    server.hook("denied", &json!({ "value": 1 })).expect_error(500, "PERMISSION_DENIED");
    server.hook("granted", &json!({ "value": "high" })).expect_error(500, "VALIDATION_ERROR");
}
