//! One life of a real server under mixed load, from its start to its clean stop, recorded by strace.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use serde_json::{Value, json};

use super::disk::{Files, read_folder};
use super::trace::{REQUEST_NUMBER, Trace, strace};
use crate::support::{Project, Request, Server, ServerBuilder, eventually, repo_path, wait_until};

/// The tenants that are under load.
pub const TENANTS: [&str; 2] = ["acme", "bolt"];

/// Each of these costs many syncs, so only a few are made.
const MAX_NEW_TENANTS: usize = 2;

/// A kind of request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Sync,
    Async,
    Keyed,
    WriteRow,
    ReadRows,
    ReadCounter,
    NewKey,
    /// The creation of a tenant, and its first write.
    NewTenant,
}

pub const KINDS: [Kind; 8] = {
    use Kind::{Async, Keyed, NewKey, NewTenant, ReadCounter, ReadRows, Sync, WriteRow};
    [Sync, Async, Keyed, WriteRow, ReadRows, ReadCounter, NewKey, NewTenant]
};

/// A successful answer, which the server must stand by after any power cut.
#[derive(Debug)]
pub struct Answer {
    pub kind: Kind,
    pub tenant: String,
    /// The number of its request.
    pub number: usize,
    pub body: Value,
}

impl Answer {
    /// The ids of the rows and runs that it names.
    pub fn ids(&self) -> Vec<&str> {
        let ids = match self.kind {
            Kind::Sync | Kind::Keyed => vec![&self.body["id"]],
            Kind::Async => vec![&self.body["execution_id"]],
            Kind::WriteRow => vec![&self.body["_id"]],
            Kind::ReadRows => self.body["rows"].as_array().unwrap().iter().map(|row| &row["_id"]).collect(),
            Kind::ReadCounter | Kind::NewKey | Kind::NewTenant => Vec::new(),
        };
        ids.into_iter().map(|id| id.as_str().unwrap()).collect()
    }
}

/// The settings of the recorded server, and of those that start on what it left.
pub fn server() -> ServerBuilder {
    Server::builder().env("RUNNEL_ADMIN_KEY", "the admin key before and after the power cut")
}

/// The name of the order that the request with this number stores.
pub fn order_name(number: usize) -> String {
    format!("order-{number}")
}

/// The request of a kind that has this number.
pub fn request(server: &Server, kind: Kind, tenant: &str, number: usize) -> Request {
    let order = json!({ "order": order_name(number), "qty": 2, "price": 3 });
    let hook = |path| server.request("POST", &format!("/t/{tenant}/{path}")).json(&order);
    let api = |method, path| server.api(method, path).header("runnel-tenant", tenant);
    let request = match kind {
        Kind::Sync => hook("three-step"),
        Kind::Async => hook("three-step-async"),
        Kind::Keyed => hook("three-step").header("idempotency-key", &order_name(number)),
        Kind::WriteRow => api("POST", "/api/tables/orders/rows").json(&json!({ "order": order_name(number) })),
        Kind::ReadRows => api("GET", "/api/tables/orders/rows?sort=-_id&limit=5"),
        Kind::ReadCounter => api("GET", "/api/store/stats/orders"),
        Kind::NewKey => api("POST", "/runnel.v1.KeyService/KeyCreate")
            .json(&json!({ "name": format!("key-{number}"), "roles": ["admin"] })),
        Kind::NewTenant => api("PUT", "/api/store/stats/orders").json(&json!({ "value": number })),
    };
    request.header(REQUEST_NUMBER, &number.to_string())
}

pub struct Recording {
    /// The data folder before the start.
    pub before: Files,
    /// The data folder after the stop.
    pub after: Files,
    pub trace: Trace,
    answers: Vec<Answer>,
}

impl Recording {
    pub fn make() -> Self {
        let mut server = self::server().start();
        let logs = TENANTS.map(|tenant| set_up(&server, tenant));
        assert!(server.terminate().success());
        let before = read_folder(server.data_dir());

        let scratch = Project::empty();
        let output = scratch.path().join("trace");
        server.restart_with(self::server().under(&strace(&output)));
        let answers = Load::new(&server).run(&logs);
        assert!(server.terminate().success());
        let id = server.process().id().to_string();
        let is_last = |line: &str| line.split(' ').next() == Some(&id) && line.contains("+++ exited");
        let text = eventually("strace to end", || {
            std::fs::read_to_string(&output).ok().filter(|text| text.lines().rev().take(100).any(is_last))
        });
        let trace = Trace::parse(&text, &server.data_dir().canonicalize().unwrap());
        Self { before, after: read_folder(server.data_dir()), trace, answers }
    }

    /// Each answer, with the moment at which it began to be sent.
    pub fn answers(&self) -> impl Iterator<Item = (usize, &Answer)> {
        self.answers.iter().map(|answer| (self.trace.answers[&answer.number], answer))
    }
}

/// Makes a tenant that has stored one order, and gives the path of its write-ahead log.
fn set_up(server: &Server, tenant: &str) -> PathBuf {
    server.cli(["tenant", "create", tenant]).ok();
    let record = server.cli(["tenant", "limits", tenant, "max_executions_per_hour=0", "max_queue_depth=0"]).json();
    server.cli(["deploy", "--no-test", "--tenant", tenant]).arg(repo_path("examples/three-step.flow.yaml")).ok();
    request(server, Kind::Sync, tenant, 0).send().expect(200);
    server.data_dir().join(format!("tenants/{}-wal", record["database_name"].as_str().unwrap()))
}

/// The salt in a write-ahead log's header, which changes when the log starts over after a checkpoint.
fn salt(log: &Path) -> Option<[u8; 8]> {
    let mut salt = [0; 8];
    File::open(log).ok()?.read_exact_at(&mut salt, 16).ok().map(|()| salt)
}

struct Load<'a> {
    server: &'a Server,
    next: AtomicUsize,
    is_over: AtomicBool,
    answers: Mutex<Vec<Answer>>,
}

impl<'a> Load<'a> {
    fn new(server: &'a Server) -> Self {
        Self { server, next: 1.into(), is_over: false.into(), answers: Mutex::default() }
    }

    /// Keeps all kinds of request coming until a while after one of the `logs` has started over.
    fn run(self, logs: &[PathBuf]) -> Vec<Answer> {
        std::thread::scope(|scope| {
            let load = &self;
            let clients = KINDS.map(|kind| scope.spawn(move || load.client(kind)));
            let has_failed = || clients.iter().any(|client| client.is_finished());
            let outcome = catch_unwind(AssertUnwindSafe(|| {
                let mut salts = BTreeSet::new();
                wait_until("a log to start over", || {
                    salts.extend(logs.iter().filter_map(|log| Some((log, salt(log)?))));
                    salts.len() > logs.len() || has_failed()
                });
                let goal = self.answers.lock().unwrap().len() + 100;
                wait_until("more answers of all kinds", || {
                    let answers = self.answers.lock().unwrap();
                    let has_all = KINDS.iter().all(|kind| answers.iter().any(|answer| answer.kind == *kind));
                    (answers.len() >= goal && has_all) || has_failed()
                });
            }));
            self.is_over.store(true, Ordering::Relaxed);
            outcome.unwrap_or_else(|panic| resume_unwind(panic));
        });
        self.answers.into_inner().unwrap()
    }

    fn client(&self, kind: Kind) {
        for turn in (0..).take_while(|_| !self.is_over.load(Ordering::Relaxed)) {
            if kind != Kind::NewTenant || turn < MAX_NEW_TENANTS {
                self.send(kind);
            }
            let longest_pause = if matches!(kind, Kind::NewKey | Kind::NewTenant) { 400 } else { 10 };
            std::thread::sleep(std::time::Duration::from_millis(fastrand::u64(..longest_pause)));
        }
    }

    fn send(&self, kind: Kind) {
        let number = self.next.fetch_add(1, Ordering::Relaxed);
        let mut tenant = TENANTS[fastrand::usize(..TENANTS.len())].to_owned();
        if kind == Kind::NewTenant {
            tenant = format!("new-{number}");
            self.server.rpc("TenantService/TenantCreate", &json!({ "name": tenant })).expect(200);
        }
        let reply = request(self.server, kind, &tenant, number).send();
        assert!((200..300).contains(&reply.status), "{kind:?} got {}: {}", reply.status, reply.text());
        self.answers.lock().unwrap().push(Answer { kind, tenant, number, body: reply.json() });
    }
}
