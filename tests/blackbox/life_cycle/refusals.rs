//! The record of the requests that a trigger has refused.

use serde_json::json;

use crate::support::Server;

#[test]
fn refusals_share_rows_hold_no_credentials_and_outlast_a_restart() {
    let mut server = Server::start();
    server.cli(["secret", "set", "HOOK"]).stdin("hush-1").ok();
    let hook = "{ type: webhook, path: door, verify: { scheme: token, header: x-door, secret: '{{ secrets.HOOK }}' } }";
    server.deploy(&format!("flow: door\ntriggers: {{ hook: {hook} }}\nnodes: [{{ id: a, use: set }}]"));
    server.request("GET", "/t/default/door").send().expect(405);
    for _ in 0..100 {
        server.request("POST", "/t/default/door").header("x-door", "hush-2").json(&json!("hush-3")).send().expect(401);
    }
    server.terminate();
    server.restart();

    let all = server.cli(["trigger", "refusals", "door", "hook"]).json()["refusals"].take();
    let rows = all.as_array().unwrap();
    assert_eq!([&rows[0]["code"], &rows[0]["status"]], [&json!("INVALID_SIGNATURE"), &json!(401)]);
    assert_eq!(rows.iter().map(|row| row["count"].as_u64().unwrap()).sum::<u64>(), 101);
    assert!(rows.len() < 10 && !all.to_string().contains("hush"), "{all}");

    server.request("PUT", "/t/default/door").send().expect(405);
    let listed =
        server.cli(["trigger", "refusals", "door", "hook", "--code", "METHOD_NOT_ALLOWED", "--limit", "1"]).ok();
    assert!(listed.contains("405") && listed.contains("not PUT") && listed.lines().count() == 2, "{listed}");
}
