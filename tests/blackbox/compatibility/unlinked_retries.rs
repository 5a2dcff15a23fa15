//! Retries that name their earlier run only in their journal. No recorded data has any, so the test removes the links
//! from new ones, which leaves them as the migration does.

use runnel_db::{Connection, Location};
use serde_json::json;

use crate::support::Server;

#[test]
fn retries_without_links_are_linked_before_a_bulk_retry_selects_its_runs() {
    let mut server = Server::start();
    let source = "flow: f\ntriggers: { hook: { type: webhook, path: f } }\n\
                  nodes: [{ id: a, use: set, with: { x: '{{ 1 // 0 }}' } }]";
    server.deploy(source);
    let [first, other] = [(); 2].map(|()| server.hook("f", &json!({})).execution_id());
    server.wait_for_status(&first, "failed");
    server.wait_for_status(&other, "failed");
    let retry = |status| {
        let id = server.cli(["runs", "retry", &first]).json()["id"].as_str().unwrap().to_owned();
        server.wait_for_status(&id, status);
        id
    };
    let failed = retry("failed");
    server.deploy(&source.replace("1 // 0", "1"));
    let completed = retry("completed");

    server.terminate();
    let files = std::fs::read_dir(server.data_dir().join("tenants")).unwrap().map(|entry| entry.unwrap().path());
    let unlink = "UPDATE execution SET retry_of = NULL, retried_by = NULL;
                  INSERT INTO unlinked_retry SELECT id FROM execution WHERE is_retry;";
    for file in files.filter(|file| file.extension().is_some_and(|extension| extension == "db")) {
        Connection::open(&Location::File(file)).unwrap().execute_script(unlink).unwrap();
    }
    server.restart();
    assert!(server.run(&first)["retried_by"].is_null());

    let dry = server.cli(["runs", "retry", "--flow", "f", "--dry-run"]).json();
    assert_eq!([&dry["retried"], &dry["runs"][0]["id"]], [&json!(1), &json!(other)]);
    for id in [&first, &failed] {
        assert_eq!(server.run(id)["retried_by"], completed);
    }
    assert_eq!(server.run(&completed)["retry_of"], first);
}
