//! A run that keeps ending the server is set aside, and no other run is.
//!
//! The tests play the part of the kernel that kills a server for using too much memory: they kill it whenever a mock
//! gets the request that a certain run sends.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::json;

use super::limit_count;
use crate::support::{Mock, MockReply, Project, Server, wait_until};

const CHILD: &str = "flow: child
on_failure: alert
nodes: [{ id: call, use: http, with: { url: '{{ trigger.body.url }}' } }]";
const PARENT: &str = "flow: parent
triggers: { hook: { type: webhook, path: parent } }
nodes: [{ id: child, use: flow, with: { flow: child, input: '{{ trigger.body }}' } }]";
const ALERT: &str = "flow: alert
nodes: [{ id: note, use: store.set, with: { namespace: alerts, key: last, value: '{{ trigger.error.code }}' } }]";

const RECOVERED_ALONE: &str = "is recovered alone";

/// A server with the flows above, and a mock that leaves requests for `/hang` unanswered until it is told to answer.
struct Scene {
    server: Server,
    mock: Mock,
    answers: Arc<AtomicBool>,
}

impl Scene {
    fn new() -> Self {
        let server = Server::builder().allow_loopback().start();
        let project =
            Project::empty().with("a.flow.yaml", ALERT).with("c.flow.yaml", CHILD).with("p.flow.yaml", PARENT);
        server.deploy_path(project.path());
        let answers = Arc::new(AtomicBool::new(false));
        let is_answering = answers.clone();
        let mock =
            Mock::start(move |request| match request.path() == "/hang" && !is_answering.load(Ordering::SeqCst) {
                true => MockReply::never(),
                false => MockReply::status(200),
            });
        Self { server, mock, answers }
    }

    fn start(&self, path: &str) -> String {
        self.server.hook("parent", &json!({ "url": self.mock.url(path) })).expect(202).execution_id()
    }

    /// Kills and restarts the server once the hanging request has arrived this many times.
    fn crash_at(&mut self, arrivals: usize) {
        let count = || self.mock.requests().iter().filter(|request| request.path() == "/hang").count();
        wait_until("the request", || count() >= arrivals);
        self.server.restart();
    }

    fn wait_for_trials(&self, count: usize) {
        wait_until("a run to be recovered alone", || self.server.log().matches(RECOVERED_ALONE).count() >= count);
    }
}

#[test]
fn a_run_that_ends_the_server_even_when_it_is_alone_is_failed_and_can_be_retried() {
    let mut scene = Scene::new();
    let parent = scene.start("/hang");
    (1..=3).for_each(|arrivals| scene.crash_at(arrivals));
    scene.wait_for_trials(1);
    let other = scene.start("/other");
    (4..=5).for_each(|arrivals| scene.crash_at(arrivals));

    let server = &scene.server;
    assert_eq!(server.wait_for_status(&parent, "failed")["error"]["code"], "RUN_CRASH_LOOP");
    server.wait_for_status(&other, "completed");
    let paths: Vec<_> = scene.mock.requests().iter().map(|request| request.path().to_owned()).collect();
    assert_eq!(paths, ["/hang", "/hang", "/hang", "/hang", "/hang", "/other"]);
    let alert = || server.api("GET", "/api/store/alerts/last").send().json()["value"].take();
    wait_until("the failure handler", || alert() == "RUN_CRASH_LOOP");
    assert_eq!(limit_count(server, "limit_refusals_total", "crash_loop"), 1.0);

    scene.answers.store(true, Ordering::SeqCst);
    let failed = server.cli(["runs", "list", "--status", "failed"]).json()["executions"].take();
    let child = failed.as_array().unwrap().iter().find(|run| run["flow"] == "child").unwrap();
    server.cli(["runs", "retry", child["id"].as_str().unwrap()]).ok();
    scene.mock.wait_for_requests(7);
}

#[test]
fn other_runs_wait_for_a_limited_time_and_a_suspect_that_survives_goes_on() {
    let mut scene = Scene::new();
    let slow = scene.start("/hang");
    (1..=3).for_each(|arrivals| scene.crash_at(arrivals));
    scene.wait_for_trials(1);
    scene.server.wait_for_status(&scene.start("/other"), "completed");
    assert!(limit_count(&scene.server, "limit_waits_total", "crash_loop") > 0.0);

    // An exit beside other runs is no evidence against the suspect, and an orderly one ends the suspicion.
    scene.crash_at(4);
    scene.wait_for_trials(2);
    scene.answers.store(true, Ordering::SeqCst);
    scene.server.terminate();
    scene.server.restart();
    scene.server.wait_for_status(&slow, "completed");
    assert_eq!(scene.server.log().matches(RECOVERED_ALONE).count(), 2);
}

#[test]
fn a_kill_while_the_server_idles_before_the_final_trial_clears_the_suspect() {
    let mut scene = Scene::new();
    let slow = scene.start("/hang");
    (1..=4).for_each(|arrivals| scene.crash_at(arrivals));
    scene.wait_for_trials(2);
    scene.server.restart();
    scene.crash_at(5);

    scene.answers.store(true, Ordering::SeqCst);
    scene.server.restart();
    scene.server.wait_for_status(&slow, "completed");
    assert_eq!(scene.server.log().matches(RECOVERED_ALONE).count(), 2);
}

#[test]
fn a_run_that_makes_progress_between_kills_is_never_suspected() {
    let mock = Mock::start(|_| MockReply::status(200).after(std::time::Duration::from_millis(50)));
    let mut server = Server::builder().allow_loopback().start();
    server.deploy(&format!(
        "flow: long\ntriggers: {{ hook: {{ type: webhook, path: long }} }}\nnodes:\n{}",
        (0..30)
            .map(|n| format!("  - {{ id: n{n}, use: http, with: {{ url: '{}' }} }}\n", mock.url("/")))
            .collect::<String>()
    ));
    let run = server.hook("long", &json!({})).expect(202).execution_id();
    for _ in 0..6 {
        mock.wait_for_requests((mock.requests().len() + 3).min(30));
        server.restart();
    }
    server.wait_for_status(&run, "completed");
    assert!(!server.log().contains(RECOVERED_ALONE));
}
