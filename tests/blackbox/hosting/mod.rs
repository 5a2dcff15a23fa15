//! Tenants as an operator sees them: their life cycle, backups, remote databases, and several instances.

mod backup;
mod instances;
mod life_cycle;
mod private_authority;
mod remote;
mod replicas;
mod turso;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use runnel_db::{Connection, Location};
use serde_json::{Value, json};

use crate::support::{Project, Reply, Request, Server, repo_path, wait_until};

/// Answers with a resume link, waits for it to be used, and counts that.
const PARKING: &str = "
flow: park
triggers: { hook: { type: webhook, path: park, response: sync } }
nodes:
  - { id: hand, use: respond, with: { body: { link: \"{{ resume_url('rest') }}\" } } }
  - { id: rest, use: wait, with: { timeout: 50m } }
  - { id: count, use: store.increment, with: { namespace: stats, key: resumed } }
";

const NAPPING: &str = "
flow: nap
triggers: { hook: { type: webhook, path: nap } }
nodes:
  - { id: nap, use: sleep, with: { for: '{{ trigger.body.for }}' } }
  - { id: tell, use: http, with: { url: '{{ trigger.body.url }}' } }
";

const TICKING: &str = "
flow: tick
tables: { ticks: { columns: { at: int } } }
triggers: { clock: { type: schedule, cron: '* * * * * *', missed: all } }
nodes: [{ id: save, use: table.insert, with: { table: ticks, row: { at: '{{ trigger.timestamp }}' } } }]
";

/// One tenant of a server.
#[derive(Clone, Copy)]
struct Tenant<'a>(&'a Server, &'a str);

impl<'a> Tenant<'a> {
    /// Makes a tenant without quotas, which has the three-step flow.
    fn with_orders(server: &'a Server, name: &'a str) -> Self {
        server.cli(["tenant", "create", name]).ok();
        server.cli(["tenant", "limits", name, "max_executions_per_hour=0", "max_queue_depth=0"]).ok();
        server.cli(["deploy", "--no-test", "--tenant", name]).arg(repo_path("examples/three-step.flow.yaml")).ok();
        Self(server, name)
    }

    fn cli(self, args: &[&str]) -> crate::support::Cli {
        self.0.cli(args).arg("--tenant").arg(self.1)
    }

    fn deploy(self, flow: &str) -> Value {
        self.cli(&["deploy"]).arg(Project::empty().with("a.flow.yaml", flow).path()).json()
    }

    fn hook(self, path: &str, body: &Value) -> Reply {
        self.0.request("POST", &format!("/t/{}/{path}", self.1)).json(body).send()
    }

    fn order(self, order: &str) -> Reply {
        self.hook("three-step", &json!({ "order": order, "qty": 2, "price": 3 }))
    }

    fn get(self, path: &str) -> Value {
        self.0.api("GET", path).header("runnel-tenant", self.1).send().expect(200).json()
    }

    fn rows(self, table: &str) -> Vec<Value> {
        let mut rows = Vec::new();
        loop {
            let page = self.get(&format!("/api/tables/{table}/rows?limit=1000&offset={}", rows.len()));
            rows.extend(page["rows"].as_array().unwrap().iter().cloned());
            if page["total"] == rows.len() {
                return rows;
            }
        }
    }

    /// The orders that are stored, having checked that each was counted and stored once.
    fn orders(self) -> BTreeSet<String> {
        let none = |status| self.cli(&["runs", "list", "--status", status]).json()["executions"] == json!([]);
        wait_until("all runs to end", || none("queued") && none("running"));
        let rows = self.rows("orders");
        let orders: BTreeSet<_> = rows.iter().map(|row| row["order"].as_str().unwrap().to_owned()).collect();
        assert_eq!(orders.len(), rows.len(), "an order was stored twice");
        assert_eq!(self.get("/api/store/stats/orders")["value"], rows.len());
        orders
    }

    /// Starts a run that parks, and gives its id and the path of its resume link.
    fn park(self) -> (String, String) {
        let reply = self.hook("park", &json!({})).expect(200);
        self.wait_for(&reply.execution_id(), "waiting");
        let link = reply.json()["link"].as_str().unwrap().to_owned();
        (reply.execution_id(), link[link.find("/resume/").unwrap()..].to_owned())
    }

    fn wait_for(self, run: &str, status: &str) {
        wait_until(&format!("run {run} to be {status}"), || self.cli(&["runs", "get", run]).json()["status"] == status);
    }

    fn record(self) -> Value {
        self.0.cli(["tenant", "limits", self.1]).json()
    }

    fn database_name(self) -> String {
        self.record()["database_name"].as_str().unwrap().to_owned()
    }

    fn file(self) -> PathBuf {
        self.0.data_dir().join("tenants").join(self.database_name())
    }

    /// Sends orders from several clients while `work` runs, and gives those that were accepted. All must be.
    fn order_during(self, work: impl FnOnce(&dyn Fn())) -> BTreeSet<String> {
        let base = self.0.url(&format!("/t/{}", self.1));
        let (accepted, next, stop) = (Mutex::new(BTreeSet::new()), AtomicUsize::new(0), AtomicBool::new(false));
        let client = |path: &str| {
            while !stop.load(Ordering::Relaxed) {
                let order = format!("order-{}", next.fetch_add(1, Ordering::Relaxed));
                let body = json!({ "order": order, "qty": 2, "price": 3 });
                let reply = Request::new("POST", &format!("{base}/{path}")).json(&body).send();
                assert!(matches!(reply.status, 200 | 202), "{}", reply.text());
                accepted.lock().unwrap().insert(order);
                std::thread::sleep(std::time::Duration::from_millis(10));
            }
        };
        std::thread::scope(|scope| {
            let clients = ["three-step", "three-step", "three-step-async"].map(|path| scope.spawn(|| client(path)));
            let some_more = || {
                let goal = accepted.lock().unwrap().len() + 20;
                wait_until("orders", || {
                    accepted.lock().unwrap().len() >= goal || clients.iter().any(|c| c.is_finished())
                });
            };
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| work(&some_more)));
            stop.store(true, Ordering::Relaxed);
            outcome.unwrap();
        });
        accepted.into_inner().unwrap()
    }
}

/// Changes a database behind the server's back.
fn tamper(file: PathBuf, sql: &str) {
    Connection::open(&Location::File(file)).unwrap().execute_script(sql).unwrap();
}

#[test]
fn the_tenants_page_works_as_written() {
    crate::manual::follow("docs/tenants.md");
}
