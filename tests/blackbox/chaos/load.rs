//! Mixed load on real servers, and the count of its effects.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::time::Duration;

use serde_json::{Value, json};

use crate::chat::fake_telegram::Telegram;
use crate::support::{Mock, MockReply, Reply, Request, Server, eventually, wait_until};

const WORK: &str = "flow: work
tables: { effects: { columns: { event: string, step: string } } }
triggers:
  sync: { type: webhook, path: sync, response: sync }
  async: { type: webhook, path: async }
nodes:
  - { id: first, use: table.insert, with: { table: effects, row: { event: '{{ trigger.body.event }}', step: first } } }
  - { id: count, use: store.increment, with: { namespace: stats, key: events } }
  - { id: reply, use: respond, with: { body: { link: \"{{ resume_url('hold') }}\" } } }
  - { id: hold, when: trigger.body.kind == 'wait', use: wait, with: { timeout: 1h } }
  - { id: nap, when: trigger.body.kind == 'call', use: sleep, with: { for: 30ms } }
  - id: request
    when: trigger.body.kind == 'call'
    use: http
    with: { method: POST, url: 'RECEIVER/request/{{ trigger.body.event }}' }
  - id: later
    when: trigger.body.kind == 'call'
    use: call.schedule
    with: { name: later, delay: 50ms, request: { method: POST, url: 'RECEIVER/call/{{ trigger.body.event }}' } }
  - { id: last, use: table.insert, with: { table: effects, row: { event: '{{ trigger.body.event }}', step: last } } }";

const TALK: &str = "
  - { id: first, use: table.insert, with: { table: effects, row: { event: '{{ trigger.text }}', step: first } } }
  - { id: count, use: store.increment, with: { namespace: stats, key: events } }
  - { id: ask, use: wait, with: { prompt: Sure?, timeout: 1h } }
  - { id: last, use: table.insert, with: { table: effects, row: { event: '{{ trigger.text }}', step: last } } }";

const KINDS: [&str; 6] = ["sync", "async", "keyed", "wait", "call", "chat"];
/// The least that must be acknowledged between two faults.
const MIN_PER_FAULT: usize = 5;

pub struct Load {
    urls: Vec<String>,
    telegram: Telegram,
    receiver: Mock,
    next: AtomicI64,
    is_over: AtomicBool,
    /// Each event, with its kind.
    acknowledged: Mutex<BTreeMap<String, &'static str>>,
}

impl Load {
    pub fn new(servers: &[Server]) -> Self {
        let (telegram, receiver) = (Telegram::start(), Mock::start(|_| MockReply::status(200)));
        servers[0].deploy(&WORK.replace("RECEIVER", &receiver.url("")));
        telegram.deploy(&servers[0], "talk", "", TALK);
        let urls = servers.iter().map(|server| server.url("")).collect();
        Self { urls, telegram, receiver, next: 1.into(), is_over: false.into(), acknowledged: Mutex::default() }
    }

    /// `None` if no server answers, or one that cannot say what became of the request.
    fn post(&self, path: &str, body: &Value, key: Option<&str>) -> Option<Reply> {
        let request = Request::new("POST", &format!("{}{path}", self.urls[fastrand::usize(..self.urls.len())]));
        let reply =
            key.into_iter().fold(request, |request, key| request.header("idempotency-key", key)).json(body).try_send();
        reply.ok().filter(|reply| reply.status != 503)
    }

    fn send(&self, kind: &'static str) -> Option<String> {
        let number = self.next.fetch_add(1, Ordering::Relaxed);
        let event = format!("{kind}-{number}");
        let body = json!({ "event": event, "kind": kind });
        match kind {
            "sync" => {
                // A run that a long fault holds up is acknowledged with 202 instead of its response.
                let reply = self.post("/t/default/sync", &body, None)?;
                assert!(matches!(reply.status, 200 | 202), "{}: {}", reply.status, reply.text());
            }
            "async" | "call" => drop(self.post("/t/default/async", &body, None)?.expect(202)),
            "chat" => {
                self.telegram.say(number, &[&event]);
                self.telegram.sent(number, 1);
                self.telegram.say(number, &["yes"]);
            }
            _ => {
                let response = || self.post("/t/default/sync", &body, Some(&event)).filter(|reply| reply.status != 202);
                let reply = eventually("the response", response).expect(200);
                if kind == "wait" {
                    let link =
                        format!("/resume/{}", reply.json()["link"].as_str().unwrap().rsplit('/').next().unwrap());
                    let used = eventually("the link to be used", || self.post(&link, &json!({}), None));
                    assert!(matches!(used.status, 200 | 202 | 410), "{}", used.text());
                }
            }
        }
        Some(event)
    }

    /// Offers `server` an event under a key, and gives the status. A 2xx counts as an acknowledgement.
    pub fn offer(&self, server: &Server) -> u16 {
        let event = format!("keyed-{}", self.next.fetch_add(1, Ordering::Relaxed));
        let request = server.request("POST", "/t/default/sync").header("idempotency-key", &event);
        let reply = request.json(&json!({ "event": event, "kind": "keyed" })).send();
        assert!(matches!(reply.status, 200 | 202 | 503), "{}: {}", reply.status, reply.text());
        self.acknowledged.lock().unwrap().extend((reply.status != 503).then_some((event, "keyed")));
        reply.status
    }

    /// Waits until `server` has run a new event.
    pub fn wait_for_service(&self, server: &Server) {
        wait_until("an event to be run", || self.offer(server) == 200);
    }

    /// Keeps all kinds of event coming while `cause` brings about each of `faults` in turn. Each has at least one turn,
    /// and `CHAOS_FAULTS` asks for a greater number of turns in all.
    pub fn endure<F: Copy + Debug>(&self, faults: &[F], mut cause: impl FnMut(F)) {
        let turns = std::env::var("CHAOS_FAULTS").map_or(0, |count| count.parse().unwrap()).max(faults.len());
        let mut caused = BTreeMap::<String, usize>::new();
        let client = |kind| {
            while !self.is_over.load(Ordering::Relaxed) {
                let event = self.send(kind);
                self.acknowledged.lock().unwrap().extend(event.map(|event| (event, kind)));
                std::thread::sleep(Duration::from_millis(fastrand::u64(..10)));
            }
        };
        std::thread::scope(|scope| {
            let clients = KINDS.map(|kind| scope.spawn(move || client(kind)));
            let wait_for = |is_enough: &dyn Fn(&BTreeMap<String, &str>) -> bool| {
                let has_failed = || clients.iter().any(|client| client.is_finished());
                wait_until("acknowledgements", || is_enough(&self.acknowledged.lock().unwrap()) || has_failed());
                assert!(!has_failed(), "a client has failed");
            };
            let outcome = catch_unwind(AssertUnwindSafe(|| {
                for fault in faults.iter().cycle().take(turns) {
                    let goal = self.acknowledged.lock().unwrap().len() + fastrand::usize(MIN_PER_FAULT..60);
                    wait_for(&|events| events.len() >= goal);
                    eprintln!("{fault:?}");
                    cause(*fault);
                    *caused.entry(format!("{fault:?}")).or_default() += 1;
                }
                wait_for(&|events| BTreeSet::from_iter(events.values()).len() == KINDS.len());
            }));
            self.is_over.store(true, Ordering::Relaxed);
            outcome.unwrap_or_else(|panic| resume_unwind(panic));
        });
        assert!(self.acknowledged.lock().unwrap().len() >= turns * MIN_PER_FAULT);
        println!("faults: {caused:?}");
    }

    /// Each acknowledged event has had each effect once, and any other all of them or none.
    pub fn audit(&self, server: &Server) {
        let ask = |request: &dyn Fn() -> Reply| {
            eventually("the API", || Some(request()).filter(|reply| reply.status != 503)).expect(200).json()
        };
        let get = |path: &str| ask(&|| server.api("GET", path).send());
        let runs = |status: &str| {
            ask(&|| server.rpc("ExecutionService/ExecutionList", &json!({ "status": status })))["executions"].take()
        };
        // In this order a run cannot slip through, since it only moves on to a later one of these, or back by a wait.
        let is_at_rest = || {
            ["waiting", "queued", "running", "waiting", "queued", "running"].iter().all(|status| runs(status).is_null())
        };
        wait_until("all runs to end", || self.telegram.state().pending.is_empty() && is_at_rest());
        wait_until("all calls to end", || {
            ["scheduled", "running"].iter().all(|it| get(&format!("/api/calls?status={it}"))["calls"] == json!([]))
        });
        assert_eq!([runs("failed"), runs("canceled")], [Value::Null, Value::Null]);

        let (mut steps, mut cursor) = (BTreeMap::<String, Vec<String>>::new(), Some(String::new()));
        while let Some(from) = cursor {
            let page = get(&format!("/api/tables/effects/rows?limit=1000{from}"));
            for row in page["rows"].as_array().unwrap() {
                steps
                    .entry(row["event"].as_str().unwrap().into())
                    .or_default()
                    .push(row["step"].as_str().unwrap().into());
            }
            cursor = page["next_cursor"].as_str().map(|next| format!("&cursor={next}"));
        }
        let acknowledged = self.acknowledged.lock().unwrap();
        acknowledged.keys().for_each(|event| assert!(steps.contains_key(event), "{event} was acknowledged and lost"));
        steps.iter().for_each(|(event, steps)| assert_eq!(steps, &["first", "last"], "of {event}"));
        assert_eq!(get("/api/store/stats/events")["value"], steps.len());

        let (requests, mut keys) = (self.receiver.requests(), BTreeMap::<String, BTreeSet<String>>::new());
        for request in &requests {
            keys.entry(request.target.clone()).or_default().insert(request.header("idempotency-key").unwrap().into());
        }
        let calls = steps.keys().filter(|event| event.starts_with("call"));
        let expected: BTreeSet<_> =
            calls.flat_map(|event| [format!("/request/{event}"), format!("/call/{event}")]).collect();
        assert_eq!(BTreeSet::from_iter(keys.keys().cloned()), expected);
        keys.iter().for_each(|(target, keys)| assert_eq!(keys.len(), 1, "{target} came under several keys"));

        let by_kind = KINDS.map(|kind| (kind, acknowledged.values().filter(|its| **its == kind).count()));
        println!("{} events acknowledged {by_kind:?}, none lost or repeated", acknowledged.len());
        println!(
            "{} more were stored unanswered; {} requests came again under their key",
            steps.len() - acknowledged.len(),
            requests.len() - keys.len()
        );
    }
}
