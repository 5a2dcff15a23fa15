//! Schedule triggers on the real clock. Their rules are tested on a virtual one, beside their code.

use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::json;

use crate::support::{Project, Server, eventually, wait_until};

fn every_second(missed: &str) -> String {
    format!(
        "
flow: tick-{missed}
tables: {{ ticks: {{ columns: {{ policy: string, at: int }} }} }}
triggers: {{ clock: {{ type: schedule, cron: '* * * * * *', missed: {missed}, payload: {{ policy: {missed} }} }} }}
nodes:
  - {{ id: save, use: table.insert, with: {{ table: ticks, row: {{ policy: '{{{{ trigger.payload.policy }}}}', at: '{{{{ trigger.timestamp }}}}' }} }} }}
"
    )
}

/// The seconds for which a policy's flow has run, in order.
fn ticks(server: &Server, policy: &str) -> Vec<u64> {
    let page = server
        .api("GET", &format!("/api/tables/ticks/rows?filter[policy]={policy}&sort=at&limit=1000"))
        .send()
        .expect(200)
        .json();
    page["rows"].as_array().unwrap().iter().map(|row| row["at"].as_u64().unwrap() / 1000).collect()
}

fn second() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

#[test]
fn each_tick_has_one_run_and_missed_ones_follow_the_policy() {
    let mut server = Server::start();
    let policies = ["skip", "once", "all"];
    for policy in policies {
        server.deploy(&every_second(policy));
    }
    wait_until("the first ticks", || policies.iter().all(|policy| !ticks(&server, policy).is_empty()));
    server.kill();
    let down = second();
    wait_until("three ticks to be missed", || second() >= down + 3);
    server.restart();
    let up = second();

    // How many seconds after the kill have no run, up to a tick that was certainly not missed.
    let without_run = |policy| {
        let mut ticks = eventually("a tick after the restart", || {
            Some(ticks(&server, policy)).filter(|ticks| ticks.last() > Some(&(up + 1)))
        });
        ticks.retain(|tick| *tick <= up);
        assert!(ticks.is_sorted_by(|earlier, later| earlier < later), "a tick of `{policy}` ran twice: {ticks:?}");
        (down + 1..=up).filter(|second| !ticks.contains(second)).count()
    };
    let [skip, once, all] = policies.map(without_run);
    assert!(skip >= 3);
    assert_eq!((once, all), (skip - 1, 0));
}

#[test]
fn triggers_show_their_next_times_until_they_are_switched_off() {
    let server = Server::start();
    server.deploy("flow: leap\ntriggers: { clock: { type: schedule, cron: '30 9 29 2 *', timezone: Asia/Tokyo } }\nnodes: [{ id: nothing, use: set }]");
    let trigger = || server.cli(["trigger", "list"]).json()["triggers"][0].clone();
    let times = trigger()["next_times"].as_array().unwrap().clone();
    assert_eq!(times.len(), 3);
    assert!(times.iter().all(|time| time.as_str().unwrap()[4..].starts_with("-02-29T00:30:00")), "{times:?}");
    server.cli(["trigger", "disable", trigger()["id"].as_str().unwrap()]).ok();
    assert_eq!(trigger()["next_times"], json!([]));
}

#[test]
fn a_bad_expression_or_zone_is_a_deploy_error() {
    let server = Server::start();
    let flow = "flow: bad\ntriggers:\n  a: { type: schedule, cron: '61 * * * *' }\n  b: { type: schedule, cron: '0 * * * *', timezone: Europe/Lundon }\nnodes: [{ id: nothing, use: set }]";
    let project = Project::empty().with("bad.flow.yaml", flow);
    let error = server.cli(["deploy"]).arg(project.path()).fails();
    assert!(error.contains("61 * * * *") && error.contains("Europe/London"), "{error}");
    assert_eq!(server.cli(["trigger", "list"]).json()["triggers"], json!([]));
}
