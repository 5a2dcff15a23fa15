//! What all commands have in common, and a newcomer's first steps.

use std::net::TcpListener;

use serde_json::json;

use crate::deployments::saying;
use crate::support::{Cli, Mock, MockReply, Project, Request, Server, repo_path, wait_until};

#[test]
fn init_and_dev_need_no_configuration() {
    let project = Project::empty().with(".gitignore", "notes.txt");
    let here = |args: &[&str]| Cli::new(args).dir(project.path());
    here(&["init"]).ok();
    here(&["init"]).fails_with("left alone");
    assert_eq!(std::fs::read_to_string(project.path().join(".gitignore")).unwrap(), "notes.txt\n.runnel/\n");

    let mut dev = here(&["dev"]).spawn();
    let url = dev.wait_for_line("/t/default/hello").split_whitespace().last().unwrap().to_owned();
    let greet = || Request::new("POST", &url).json(&json!({"name": "Ada"})).send().expect(200);
    let reply = greet();
    assert_eq!(reply.json(), json!({"greeting": "Hello, Ada!", "visits": 1}));
    assert!(dev.wait_for_line("completed").contains(&reply.execution_id()));

    project.write("sub/folder/says.flow.yaml", saying("one"));
    dev.wait_for_line("Deployed says v1");
    let from_below = Cli::new(["runs", "list"]).dir(project.path().join("sub/folder")).json();
    assert_eq!(from_below["executions"][0]["id"], reply.execution_id());

    let flow = std::fs::read_to_string(project.path().join("hello.flow.yaml")).unwrap();
    project.write("hello.flow.yaml", flow.replace("use: respond", "use: respnd"));
    dev.wait_for_line("did you mean `respond`");
    assert_eq!(greet().json()["greeting"], "Hello, Ada!");
    project.write("hello.flow.yaml", flow.replace("Hello,", "Howdy,"));
    dev.wait_for_line("Deployed hello v2");
    assert_eq!(greet().json(), json!({"greeting": "Howdy, Ada!", "visits": 3}));

    dev.signal_stop();
    assert_eq!(dev.wait().code(), Some(0));
    here(&["runs", "list"]).fails_with("runnel dev");
}

#[test]
fn dev_deploys_again_when_a_component_changes() {
    let project = Project::empty().with("a.flow.yaml", format!("{}components: [out/node.wasm]\n", saying("one")));
    let mut dev = Cli::new(["dev", "--listen", "127.0.0.1:0"]).arg(project.path()).spawn();
    dev.wait_for_line("1 mistake");
    project.write("out/node.wasm", "not a component");
    dev.wait_for_line("Uploading");
}

#[test]
fn the_local_admin_key_goes_to_no_other_server() {
    let project = Project::empty();
    let mut server = Cli::new(["serve", "--listen", "127.0.0.1:0"]).dir(project.path()).spawn();
    server.wait_for_line("Listening");
    Cli::new(["runs", "list"]).dir(project.path()).ok();
    let other = Mock::start(|_| MockReply::status(200));
    Cli::new(["runs", "list", "--url", &other.url("")]).dir(project.path()).fails_with("RUNNEL_KEY");
    assert!(other.requests().is_empty());
}

#[test]
fn a_wrong_address_is_explained() {
    let website = Mock::start(|_| MockReply::status(404).body("text/html", "<h1>No</h1>"));
    Cli::new(["runs", "list", "--url", &website.url("")]).key("any").fails_with("check RUNNEL_URL");
    Cli::new(["runs", "list", "--url", "ftp://localhost"]).key("any").fails_with("no server URL");

    let rude = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = rude.local_addr().unwrap().to_string();
    std::thread::spawn(move || drop(rude.accept()));
    Cli::new(["runs", "list", "--url", &address]).key("any").fails_with("runnel serve");
}

/// The help of a command and of all below it.
fn help_pages(command: &[String]) -> Vec<(Vec<String>, String)> {
    let page = Cli::new(command).arg("-h").key("a-secret-key").ok();
    let listed = page.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let names = listed.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let below = names.filter(|name| !matches!(*name, "" | "help")).map(|name| [command, &[name.to_owned()]].concat());
    let mut pages: Vec<_> = below.flat_map(|command| help_pages(&command)).collect();
    pages.push((command.to_vec(), page));
    pages
}

#[test]
fn every_command_has_examples_and_every_flag_a_variable() {
    let pages = help_pages(&[]);
    assert!(pages.len() > 50, "only {} pages were found", pages.len());
    for (command, page) in pages {
        assert!(command.len() != 1 || page.contains("Example"), "{command:?} has no example");
        assert!(!page.contains("a-secret-key"), "{command:?} prints the key");
        let flags =
            page.lines().filter_map(|line| line.get(4..)?.strip_prefix("  --").or(line.get(4..)?.strip_prefix(", --")));
        for flag in flags.filter_map(|line| line.split(' ').next()).filter(|flag| !matches!(*flag, "help" | "version"))
        {
            let variable = format!("RUNNEL_{}", flag.to_uppercase().replace('-', "_"));
            assert!(page.contains(&variable), "{command:?} lacks {variable}");
        }
    }
}

#[test]
fn variables_stand_in_for_flags() {
    let server = Server::start();
    server.cli(["tenant", "create", "acme"]).ok();
    server.cli(["env", "set", "A=1"]).env("RUNNEL_TENANT", "acme").ok();
    assert_eq!(
        server.cli(["--tenant", "acme", "env", "list"]).env("RUNNEL_JSON", "1").ok(),
        "{\"env\":{\"A\":\"1\"}}\n"
    );
    server.cli(["env", "delete", "A", "--tenant", "acme"]).env("RUNNEL_YES", "no").fails_with("--yes");
    server.cli(["env", "delete", "A", "--tenant", "acme"]).env("RUNNEL_YES", "true").ok();
}

#[test]
fn a_person_is_asked_before_data_is_destroyed() {
    let server = Server::start();
    server.cli(["env", "set", "A=1"]).ok();
    let at_a_terminal = "python3 -c 'import pty; pty.spawn([\"runnel\", \"env\", \"delete\", \"A\"])'";
    for (answer, left) in [("\n", json!({"A": "1"})), ("y\n", json!({}))] {
        assert!(server.shell(at_a_terminal).stdin(answer).ok().contains("Really delete the value of A? [y/N]"));
        assert_eq!(server.cli(["env", "list"]).json()["env"], left);
    }
}

#[test]
fn completions_work_in_bash_and_a_closed_pipe_is_no_error() {
    let complete = "source <(runnel completions bash); COMP_WORDS=(runnel tag hi); COMP_CWORD=2; _runnel runnel hi tag";
    assert_eq!(Cli::shell(&format!("set +eu; {complete}; echo \"${{COMPREPLY[@]}}\"")).ok(), "history\n");
    // The script is larger than a pipe's buffer, so the write must meet the closed end.
    assert!(Cli::new(["completions", "bash"]).ok().len() > 1 << 16);
    let cut_short = Cli::shell("runnel completions bash | true").run();
    assert_eq!((cut_short.code, cut_short.stderr.as_str()), (Some(0), ""));
}

#[test]
fn the_demo_shows_the_answer_and_the_stored_row() {
    let shown = Cli::shell("./bootstrap demo").dir(repo_path("")).env("RUNNEL_BINARY", Cli::binary()).ok();
    assert!(shown.contains(r#"{"total":13.5,"count":1,"#), "{shown}");
    assert!(shown.split("table query orders").nth(1).unwrap().contains("A-1"), "{shown}");
    let url = shown.split("Listening on ").nth(1).unwrap().lines().next().unwrap();
    wait_until("the demo's server to be gone", || Request::new("GET", url).try_send().is_err());
}
