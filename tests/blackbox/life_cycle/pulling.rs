//! `runnel flow pull`.

use std::fs;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;

use crate::deployments::saying;
use crate::support::{Project, Server, repo_path};

#[test]
fn the_files_come_back_byte_for_byte_and_deploy_as_unchanged() {
    let server = Server::start();
    let flow =
        format!("\u{feff}# Größe\n{}components: [../nodes/throttle.wasm]\n", saying("one")).replace('\n', "\r\n");
    let node = fs::read(repo_path("tests/blackbox/fixtures/released/1/throttle.wasm")).unwrap();
    let project = Project::empty()
        .with("flows/says.flow.yaml", &flow)
        .with("flows/other.flow.yaml", super::waiting("other"))
        .with("flows/data/notes.tables.yaml", "tables:\n  notes: { columns: { text: string } }\n")
        .with("nodes/throttle.wasm", &node);
    server.deploy_path(project.path().join("flows"));
    server.deploy(&saying("two"));

    let copy = Project::empty();
    let pulled = server.cli(["flow", "pull", "says", "out", "--tag", "v1"]).dir(copy.path()).json();
    assert_eq!(
        pulled["files"],
        json!(["nodes/throttle.wasm", "project/data/notes.tables.yaml", "project/says.flow.yaml"])
    );
    let read = |path: &str| fs::read(copy.path().join("out").join(path)).unwrap();
    assert!(read("project/says.flow.yaml") == flow.as_bytes() && read("nodes/throttle.wasm") == node);

    server.deploy_path(project.path().join("flows"));
    let again = server.deploy_path(copy.path().join("out"));
    assert_eq!([&again["deployments"][0]["created"], &again["changes"]], [&json!(false), &json!([])]);
}

#[test]
fn local_changes_are_replaced_only_after_asking() {
    let (server, copy) = (Server::start(), Project::empty());
    server.deploy(&saying("one"));
    let pull = || server.cli(["flow", "pull", "says", "."]).dir(copy.path());
    pull().ok();
    pull().ok();
    let commented = format!("# Only a comment is new.\n{}", saying("one"));
    assert_eq!(server.deploy(&commented)["created"], false);
    pull().fails_with("replace test.flow.yaml");
    pull().arg("--yes").ok();
    assert_eq!(fs::read_to_string(copy.path().join("test.flow.yaml")).unwrap(), commented);
}

#[test]
fn nothing_is_written_outside_the_folder() {
    let (server, copy) = (Server::start(), Project::empty().with("beside/keep", ""));
    let absolute = copy.path().join("beside/a.flow.yaml").display().to_string();
    fs::create_dir(copy.path().join("out")).unwrap();
    std::os::unix::fs::symlink("../beside", copy.path().join("out/link")).unwrap();
    for path in ["../beside/a.flow.yaml", &absolute, ".git/a.flow.yaml", "link/a.flow.yaml"] {
        let files = json!([{ "path": path, "content": BASE64_STANDARD.encode(saying("one")) }]);
        server.rpc("DeploymentService/DeploymentCreate", &json!({ "files": files })).expect(200);
        server.cli(["flow", "pull", "says", "out", "--yes"]).dir(copy.path()).fails_with("nothing was written");
    }
    assert_eq!(fs::read_dir(copy.path().join("beside")).unwrap().count(), 1);
}
