use runnel_sdk::http::Response;
use runnel_sdk::testing::{Host, START};
use runnel_sdk::{Result, Value, json};

fn run(host: &Host, code: &str, input: Value) -> Result<Value> {
    Ok(host.run::<super::js>(json!({ "code": code, "input": input }))?.output)
}

#[test]
fn values_go_in_and_come_out_exactly() -> Result<()> {
    let input = json!({ "z": u64::MAX, "a": i64::MIN, "small": 7, "half": 0.5, "text": "é😀", "__proto__": [null] });
    let output = run(&Host::new(), "export default (input) => input", input.clone())?;
    assert_eq!(output.to_string(), input.to_string());
    Ok(())
}

#[test]
fn a_module_may_await_and_sees_the_time_of_the_call() -> Result<()> {
    let code =
        "const one = await Promise.resolve(1); export default async () => [one, await 2, Date.now(), new Date()]";
    assert_eq!(run(&Host::new(), code, Value::Null)?, json!([1, 2, START, "2026-01-01T00:00:00.000Z"]));
    assert_eq!(run(&Host::new(), "export default () => {}", Value::Null)?, Value::Null);
    Ok(())
}

#[test]
fn nothing_is_left_from_one_call_to_the_next() -> Result<()> {
    let (host, code) = (Host::new(), "export default () => (globalThis.calls = (globalThis.calls ?? 0) + 1)");
    assert_eq!([run(&host, code, Value::Null)?, run(&host, code, Value::Null)?], [1, 1]);
    Ok(())
}

#[test]
fn failures_say_what_and_where() {
    let cases = [
        ("export default (input) => {\n  return input.a.b;\n}", "JS_ERROR", "line 2,", "TypeError"),
        ("export default async () => {\n  await 1;\n  throw new RangeError('far');\n}", "JS_ERROR", "line 3,", "far"),
        ("\n\nexport default (( => 1", "JS_ERROR", "line 3,", "SyntaxError"),
        ("const a = 1;\nnope();\nexport default () => a", "JS_ERROR", "line 2,", "nope is not defined"),
        ("export default () => {\n  store.get('n');\n}", "VALIDATION_ERROR", "line 2,", "`key`"),
        ("export default () => {\n  fetch('http://127.0.0.1/');\n}", "EGRESS_DENIED", "line 2,", "network"),
        ("export default () => { throw { code: 'SOLD_OUT', message: 'none left' } }", "SOLD_OUT", "", "none left"),
        ("export default () => { throw 'plain' }", "JS_ERROR", "", "plain"),
        ("// nope\nexport default () => {\n  Date();\n\n  return nope;\n}", "JS_ERROR", "line 5,", "not defined"),
        ("// export default async\nexport default async x => x.a.b", "JS_ERROR", "line 2,", "TypeError"),
        ("export const a = 1", "JS_ERROR", "", "must export a function"),
        ("import fs from 'fs'; export default () => 1", "JS_ERROR", "", "module"),
        ("export default () => new Promise(() => {})", "JS_ERROR", "", "never settles"),
        ("const f = () => f() + 1;\nexport default f", "JS_ERROR", "line 1,", "RuntimeLimit"),
        ("export default () => { const a = {}; a.a = a; return a }", "JS_ERROR", "", "cyclic"),
    ];
    let wrong = cases.into_iter().filter_map(|(code, name, place, text)| {
        let error = run(&Host::new(), code, json!({})).unwrap_err();
        let right = error.code == name && error.message.starts_with(place) && error.message.contains(text);
        (!right).then(|| format!("{code} gave {error}"))
    });
    assert_eq!(wrong.collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn every_function_reaches_its_node() -> Result<()> {
    let code = "export default () => {
        const [a, b] = [{ type: 'task', id: 1 }, { type: 'task', id: 2 }];
        const { row_id } = table.insert('t', { name: 'a', n: 1 });
        let conflict;
        store.set('n', 'k', { deep: [1] }, { ttl_seconds: 5 });
        try { store.set('n', 'k', 2, { if_revision: 0 }) } catch (error) { conflict = error.code }
        respond({ body: 'hi' });
        return [
            conflict, store.get('n', 'k').value, store.increment('n', 'c').value, store.increment('n', 'c', 5).value,
            store.list('n', { prefix: 'c' }).items.length, store.listNamespaces().namespaces[0].key_count,
            store.delete('n', 'k').deleted,
            link.upsert('l', a, b).created, link.lookup('l', b, { direction: 'reverse' }).matches[0].id,
            link.list('l').items.length, link.listNamespaces().namespaces.length, link.delete('l', { from: a }),
            table.insertMany('t', [{ name: 'b', n: 2 }]).row_ids.length, table.upsert('t', { name: 'b', n: 3 }).created,
            table.update('t', { id: row_id, row: { n: 4 } }), table.get('t', row_id).row.n,
            table.query('t', { order_by: 'n' }).rows[0].name, table.delete('t', { filters: { 'n.lt': 4 } }),
            table.count('t'), session.set({ seen: true }),
        ];
    }";
    let host = Host::new().with_table("t", &["name"]).with_session("chat");
    let expected = json!([
        "CONFLICT", { "deep": [1] }, 1, 6, 1, 2, true, true, "1", 1, 1, { "deleted_count": 1 },
        1, false, { "updated_count": 1 }, 4, "b", { "deleted_count": 1 }, { "count": 1 }, { "seen": true },
    ]);
    assert_eq!(run(&host, code, Value::Null)?, expected);
    assert_eq!(host.replies().len(), 1);
    Ok(())
}

#[test]
fn fetch_sends_text_and_reads_json_exactly() -> Result<()> {
    let host = Host::new();
    host.on_request(|_| Ok(Response::new(404, r#"{"id": 9007199254740993}"#).with_header("x-a", "1")));
    let code = "export default async () => {
        const response = await fetch('http://127.0.0.1/a', { method: 'put', headers: { 'x-n': 5 }, body: 'hi' });
        return [response.ok, response.status, response.headers.get('X-A'), await response.json()];
    }";
    assert_eq!(run(&host, code, Value::Null)?, json!([false, 404, "1", { "id": 9_007_199_254_740_993_u64 }]));
    let sent = &host.requests()[0];
    assert_eq!((&*sent.method, sent.header("x-n"), &*sent.body), ("PUT", Some("5"), &b"hi"[..]));
    Ok(())
}
