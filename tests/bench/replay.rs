//! How long a replay of 1,000 three-step runs takes, command line included.

use std::time::{Duration, Instant};

use crate::load::Load;
use crate::support::{Project, Server, repo_path};

const RUNS: usize = 1000;

pub fn measure() {
    let (server, path) = (Server::start(), repo_path("examples/three-step.flow.yaml"));
    server.deploy_path(&path);
    let time = Duration::from_secs(600);
    Load { path: "three-step", connections: 8, time, requests: RUNS, status: 200, contains: "total" }.run(&server);
    let flow = std::fs::read_to_string(path).unwrap();
    // With another price, three of the four nodes run in the sandbox.
    let changed = flow.replace("trigger.body.price", "trigger.body.price * 2");
    for (name, flow, differing) in [("the same version", flow, 0), ("a changed version", changed, RUNS)] {
        let project = Project::empty().with("new.flow.yaml", flow);
        let started = Instant::now();
        let report =
            server.cli(["replay", "three-step", "--last", &RUNS.to_string(), "--against"]).arg(project.path()).json();
        let seconds = started.elapsed().as_secs_f64();
        assert_eq!((&report["replayed"], &report["differing"]), (&RUNS.into(), &differing.into()));
        println!("{RUNS} three-step runs replayed against {name}: {seconds:.2} s");
    }
}
