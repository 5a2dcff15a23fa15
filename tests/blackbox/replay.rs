//! Recorded runs replayed through other versions, and exported as tests.

use serde_json::{Value, json};

use crate::flow_tests::examples;
use crate::support::{Cli, Mock, MockReply, Project, Server, eventually, repo_path};

/// It has every source of values that a replay must take from the record.
const SHOP: &str = r#"flow: shop
env: [API]
variables: { rate: 2 }
tables: { orders: { columns: { total: number, token: string } } }
triggers: { hook: { type: webhook, path: shop, response: sync } }
nodes:
  - { id: stock, use: store.get, with: { namespace: stock, key: "{{ trigger.body.sku }}" } }
  - { id: count, use: store.increment, with: { namespace: stats, key: orders } }
  - { id: dice, use: js, with: { code: "export default () => String(Math.random())" } }
  - id: charge
    use: http
    retry: { attempts: 2, backoff: 1ms }
    with:
      method: POST
      url: "{{ env.API }}/charge"
      headers: { authorization: "Bearer {{ secrets.KEY }}" }
      json: { amount: "{{ trigger.body.qty * vars.rate }}", id: "{{ uuid() }}" }
  - { id: save, use: table.insert, with: { table: orders, row: { total: "{{ trigger.body.qty }}", token: "{{ charge.body.token }}" } } }
  - id: reply
    use: respond
    with: { body: { left: "{{ stock.value }}", n: "{{ count.value }}", at: "{{ now() }}", row: "{{ save.row_id }}", dice: "{{ dice }}" } }
"#;

/// A server on which `flow` has had three runs, the first with a retry.
fn shop(flow: &str) -> (Server, Mock, Vec<String>) {
    let mock = Mock::start(|request| {
        let body = json!({ "token": format!("t{}", request.index), "echo": request.header("authorization") });
        MockReply::json(if request.index == 0 { 503 } else { 200 }, &body)
    });
    let server = Server::builder().allow_loopback().start();
    server.cli(["env", "set", "API", &mock.url("")]).ok();
    server.cli(["secret", "set", "KEY", "--host", "127.0.0.1"]).stdin("hush-hush").ok();
    server.deploy(flow);
    let order = |qty: u32| {
        server.api("PUT", "/api/store/stock/tea").json(&json!({ "value": 10 * qty })).send();
        server.hook("shop", &json!({ "sku": "tea", "qty": qty })).expect(200).execution_id()
    };
    let runs: Vec<_> = (1..=3).map(order).collect();
    server.wait_for_status(&runs[2], "completed");
    (server, mock, runs)
}

/// Each difference as `kind node runs: example`.
fn differences(server: &Server, flow: &str, text: &str) -> Vec<String> {
    let project = Project::empty().with("new.flow.yaml", text);
    let report = server.cli(["replay", flow, "--against"]).arg(project.path()).json();
    let line = |it: &Value| {
        let [kind, node, example] = ["kind", "node", "example"].map(|key| it[key].as_str().unwrap());
        format!("{kind} {node} {}: {example}", it["execution_ids"].as_array().unwrap().len())
    };
    report["differences"].as_array().unwrap().iter().map(line).collect()
}

#[test]
fn a_replay_names_each_kind_of_difference_and_neither_writes_nor_sends() {
    let (server, mock, runs) = shop(SHOP);
    let changed = |old: &str, new: &str| differences(&server, "shop", &SHOP.replace(old, new));
    let data = || {
        ["/api/tables/orders/rows", "/api/store/stats"].map(|path| server.api("GET", path).send().expect(200).json())
    };
    let before = data();

    let same = server.cli(["replay", "shop", "--against", "v1", "--check"]).json();
    assert_eq!(same, json!({ "replayed": 3, "differing": 0, "differences": [] }));
    assert_eq!(changed("count", "renamed"), [""; 0]);
    assert_eq!(changed("stock.value }}", "stock.value + 1 }}"), ["answer reply 3: body.left: 30 -> 31"]);
    assert_eq!(changed("body.qty }}", "body.qty ** 2 }}"), ["write save 2: table.insert, row.total: 3 -> 9"]);
    assert_eq!(
        changed("rate: 2", "rate: 3"),
        [format!("call charge 3: POST {}, json.amount: 6 -> 9", mock.url("/charge"))]
    );
    assert!(changed("/charge", "/pay")[0].starts_with(&format!("unrecorded charge 3: POST {}", mock.url("/pay"))));
    assert_eq!(
        changed("namespace: stock", "namespace: shelf"),
        [r#"unrecorded stock 3: store.get, namespace: "stock" -> "shelf""#]
    );
    let extra = "  - { id: again, use: store.increment, with: { namespace: stats, key: more } }\n  - id: reply";
    assert_eq!(changed("  - id: reply", extra), ["write again 3: new: store.increment"]);
    let failing = changed("attempts: 2", "attempts: 1");
    assert!(failing[0].starts_with("status charge 1: completed -> failed with HTTP_STATUS"), "{failing:?}");
    assert!(failing.contains(&"write save 1: no longer: table.insert".to_owned()), "{failing:?}");

    assert_eq!((data(), mock.requests().len()), (before, 4));
    assert_eq!(server.cli(["runs", "list"]).json()["executions"].as_array().unwrap().len(), 3);
    assert_eq!(server.deploy(&SHOP.replace("rate: 2", "rate: 3"))["version"], 2);
    let newest = server.cli(["replay", "shop", "--against", "latest", "--last", "1"]).json();
    assert_eq!(newest["differences"][0]["execution_ids"], json!([runs[2]]));
    server.cli(["replay", "shop", "--against", "v2", "--check"]).fails_with("3 runs would go differently");
    server.cli(["replay", "shop", "--against", "v9"]).fails_with("no tag `v9`");
    server
        .cli(["replay", "shop", "--against"])
        .arg(repo_path("examples/echo.flow.yaml"))
        .fails_with("holds the flow `shop`");
}

const PATIENT: &str = "flow: patient
triggers: { hook: { type: webhook, path: patient } }
nodes:
  - { id: ask, use: wait, with: { timeout: 1h } }
  - { id: never, after: start, use: sleep, with: { for: 2h } }
  - { id: race, after: [ask, never], join: first, use: set, with: { n: '{{ ask.input.body.n }}' } }
  - { id: all, repeat: 3, concurrency: 2, nodes: [{ id: nap, use: sleep, with: { for: 5ms } }, { id: one, use: set, with: { at: '{{ now() }}' } }] }
  - { id: check, use: approval, with: { message: 'n is {{ race.n }}' } }
  - { id: child, after: check.approved, use: flow, with: { flow: child, input: '{{ race.n }}' } }
";
const CHILD: &str = "flow: child
nodes:
  - { id: rate, use: store.get, with: { namespace: rates, key: vat } }
  - { id: sum, use: set, with: { sum: '{{ trigger.body + rate.value }}' } }
";

fn approve_one(server: &Server) {
    let id = eventually("an approval", || {
        server.api("GET", "/api/approvals").send().json()["approvals"][0]["id"].as_str().map(str::to_owned)
    });
    server.cli(["approval", "approve", &id]).ok();
}

/// Exports a run, and gives a project that holds the test beside `flows`.
fn exported(server: &Server, id: &str, flows: &[&str]) -> (Project, String) {
    let test = server.cli(["runs", "export", id]).ok();
    let project = Project::empty().with("run.test.yaml", &test);
    flows.iter().enumerate().for_each(|(number, flow)| project.write(&format!("{number}.flow.yaml"), flow));
    let output = Cli::new(["test"]).arg(project.path()).run();
    assert_eq!(output.code, Some(0), "{test}\n{}{}", output.stdout, output.stderr);
    (project, test)
}

#[test]
fn waits_races_loops_and_sub_flows_replay_and_export() {
    let server = Server::start();
    server.deploy(CHILD);
    server.deploy(PATIENT);
    server.api("PUT", "/api/store/rates/vat").json(&json!({ "value": 19 })).send();
    let id = server.hook("patient", &json!({})).execution_id();
    server.wait_for_status(&id, "waiting");
    server.cli(["runs", "resume", &id, "--input", r#"{"n": 4}"#]).ok();
    approve_one(&server);
    server.wait_for_status(&id, "completed");

    let changed = |old: &str, new: &str| differences(&server, "patient", &PATIENT.replace(old, new));
    assert_eq!(changed("", ""), [""; 0]);
    assert_eq!(changed("repeat: 3", "repeat: 5"), [""; 0]);
    assert_eq!(changed("input: '{{ race.n }}'", "input: 5"), ["call child 1: flow.input: 4 -> 5"]);
    assert!(
        changed("timeout: 1h", "timeout: 1ms")[0].starts_with("status ask 1: completed -> failed with WAIT_TIMEOUT")
    );
    assert_eq!(changed("check", "review")[1], "unrecorded review 1: it waits for an answer that the run never had");
    assert!(exported(&server, &id, &[PATIENT, CHILD]).1.contains("output: { sum: 23 }"));
}

#[test]
fn an_exported_run_passes_as_a_test_has_no_secret_and_catches_a_change() {
    let flow = SHOP.replace(", dice: \"{{ dice }}\"", "");
    let (server, _mock, runs) = shop(&flow);
    exported(&server, &runs[0], &[&flow]);
    let (project, test) = exported(&server, &runs[2], &[&flow]);
    assert!(!test.contains("hush") && !test.contains("runnelsecret"), "{test}");
    for (old, new) in
        [("rate: 2", "rate: 3"), ("stock.value }}", "stock.value + 1 }}"), ("body.qty }}", "body.qty + 1 }}")]
    {
        project.write("0.flow.yaml", flow.replace(old, new));
        Cli::new(["test"]).arg(project.path()).fails_with("1 of 1 test failed");
    }
    server.cli(["runs", "export", "nonsense"]).fails_with("EXECUTION_NOT_FOUND");
}

#[test]
fn an_export_keeps_rows_links_and_awkward_text() {
    let flow = "flow: look
tables: { people: { columns: { name: string } } }
triggers: { hook: { type: webhook, path: look, response: sync } }
nodes:
  - { id: all, use: table.query, with: { table: people } }
  - { id: near, use: links.lookup, with: { namespace: n, from: { type: a, id: '1' }, direction: reverse } }
  - { id: link, use: links.upsert, with: { namespace: n, from: { type: b, id: '2' }, to: { type: a, id: '1' } } }
  - { id: add, use: table.insert, with: { table: people, row: { name: \"{{ trigger.body['a: b'][0] }}\" } } }
  - { id: reply, use: respond, with: { body: { rows: '{{ all.rows }}', near: '{{ near.matches }}', sent: '{{ trigger.body }}' } } }";
    let server = Server::start();
    server.deploy(flow);
    let body = json!({ "a: b": ["no", "null", "1e3", "", " #x\n\u{7f}\u{2028}😀", u64::MAX, 1.5, {}, []], "<<": "x".repeat(200) });
    server.hook("look", &body).expect(200);
    let id = server.hook("look", &body).expect(200).execution_id();
    server.wait_for_status(&id, "completed");
    exported(&server, &id, &[flow]);
}

#[test]
fn a_chat_replays_and_exports() {
    let flow = "flow: bot
triggers: { bot: { type: whatsapp, phone_number_id: '1', access_token: '{{ secrets.A }}', verify_token: '{{ secrets.V }}', app_secret: '{{ secrets.S }}' } }
nodes:
  - { id: name, use: wait, with: { prompt: Name?, validate: input.text | length > 1 } }
  - { id: keep, use: session.set, with: { name: '{{ name.input.text }}' } }
  - { id: hello, use: respond, with: { message: 'Hello, {{ session.variables.name }}!' } }";
    let server = Server::start();
    server.deploy(flow);
    server.cli(["chat", "bot"]).stdin("hi\nx\nAda\n").ok();
    let id = server.cli(["runs", "list"]).json()["executions"][0]["id"].as_str().unwrap().to_owned();
    assert_eq!(differences(&server, "bot", flow), [""; 0]);
    assert_eq!(
        differences(&server, "bot", &flow.replace("Hello", "Hi")),
        [r#"answer hello 1: text: "Hello, Ada!" -> "Hi, Ada!""#]
    );
    assert!(exported(&server, &id, &[flow]).1.contains("Hello, Ada!"));
}

/// The runs come from the examples' own tests, so that a new example needs nothing here.
#[test]
fn every_example_replayed_against_itself_shows_no_difference() {
    for path in examples() {
        if Cli::new(["check"]).arg(&path).json()["flows"] != json!([]) {
            let report = Cli::new(["test", "--replay"]).arg(&path).json();
            assert!(report["replayed"].as_u64() > Some(0), "{}", path.display());
        }
    }
}
