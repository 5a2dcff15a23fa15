//! Tests that each mistake is reported once, at its location, with a suggestion.

use crate::support::{codes, mistakes, offending, project};

pub const BROKEN: &str = r#"flow: orders
variables: { limit: 100 }
triggers:
  hook: { type: webhook, respones: sync }
nodes:
  - id: price
    use: sett
    with: { größe: "é {{ triger.body.qty }}" }
  - id: big
    use: if
    with: { condition: "price.total > vars.limt" }
  - id: check
    after: big.than
    use: http
    retry: { attempts: 3, backoff: soon }
    with:
      url: "https://example.com/{{ reply.status | uper }}"
      heders: {}
  - id: reply
    after: [chek, big.else]
    use: respond
"#;

#[test]
fn all_mistakes_come_at_once_with_line_text_and_guess() {
    let expected = [
        (4, "UNKNOWN_KEY", "respones", "did you mean `response`?"),
        (7, "UNKNOWN_NODE_TYPE", "sett", "did you mean `set`?"),
        (8, "UNKNOWN_NAME", "triger", "did you mean `trigger`?"),
        (11, "UNDECLARED_NAME", "vars.limt", "did you mean `vars.limit`?"),
        (13, "UNKNOWN_PORT", "than", "did you mean `then`?"),
        (15, "INVALID_DURATION", "soon", ""),
        (17, "NODE_NOT_BEFORE", "reply", "no edges lead from `reply` to here; move it above, or name it in `after`"),
        (17, "UNKNOWN_FILTER", "uper", "did you mean `upper`?"),
        (18, "UNKNOWN_KEY", "heders", "did you mean `headers`?"),
        (20, "UNKNOWN_NODE", "chek", "did you mean `check`?"),
    ];
    let found = mistakes(BROKEN);
    let brief = found.iter().map(|it| (it.line, it.code.as_str(), offending(it), it.help.as_deref().unwrap_or("")));
    assert_eq!(Vec::from_iter(brief), expected.map(|(line, code, text, help)| (line, code, text.to_owned(), help)));
    let shown = "a.flow.yaml:7:10: unknown node type `sett` [UNKNOWN_NODE_TYPE]
 7 |     use: sett
   |          ^^^^
   = help: did you mean `set`?";
    assert_eq!(found[1].to_string(), shown);
}

#[test]
fn one_mistake_gives_one_diagnostic() {
    let set = |value: &str| format!("{{ id: a, use: set, with: {{ x: \"{value}\" }} }}");
    let in_loop = "{ id: l, repeat: 2, nodes: [{ id: b, use: set }] }";
    let cases: Vec<(String, &str, &str)> = vec![
        ("{ use: set }".into(), "MISSING_KEY", "{ use: set }"),
        ("{ id: a, use: http }".into(), "MISSING_KEY", "http"),
        ("{ id: a, use: set }, { id: a, use: set }".into(), "DUPLICATE_ID", "a"),
        ("{ id: run, use: set }".into(), "RESERVED_ID", "run"),
        (format!("{{ id: my-node, use: set }}, {}", set("{{ my-node.x }}")), "INVALID_NAME", "my-node"),
        ("{ id: a, use: set, use: set }".into(), "DUPLICATE_KEY", "use"),
        ("{ id: a, use: set, after: b }, { id: b, use: set }".into(), "CYCLE", "b"),
        ("{ id: a, use: set, after: [] }".into(), "INVALID_VALUE", "[]"),
        ("{ id: a, use: set, join: any }".into(), "INVALID_VALUE", "any"),
        ("{ id: a, use: set, timeout: 30 }".into(), "INVALID_DURATION", "30"),
        ("{ id: a, use: set, timeout: 0s }".into(), "INVALID_DURATION", "0s"),
        ("{ id: a, use: set, retry: { attempts: 0 } }".into(), "INVALID_VALUE", "0"),
        ("{ id: a, use: set, allow: { respond: true } }".into(), "MISPLACED_KEY", "allow"),
        ("{ id: a, use: set, for_each: [1] }".into(), "MISPLACED_KEY", "for_each"),
        ("{ id: a, use: respond, with: { status: [] } }".into(), "WRONG_TYPE", "[]"),
        ("{ id: a, use: switch, with: { value: 1, cases: [error] } }".into(), "RESERVED_PORT", "error"),
        ("{ id: a, use: set, when: '{{ run.id }} > 5' }".into(), "INVALID_EXPRESSION", "{{ run.id }} > 5"),
        ("{ id: a, use: set, with: { x: {{ run.id }} } }".into(), "INVALID_YAML", "{{ run.id }}"),
        ("{ id: a, use: set, with: { x: 99999999999999999999 } }".into(), "INVALID_VALUE", "99999999999999999999"),
        ("{ id: l, nodes: [{ id: b, use: set }] }".into(), "INVALID_LOOP", "l"),
        ("{ id: l, while: run, concurrency: 2, nodes: [{ id: b, use: set }] }".into(), "INVALID_LOOP", "2"),
        (format!("{in_loop}, {{ id: a, use: set, after: b }}"), "INVALID_EDGE", "b"),
        (format!("{in_loop}, {}", set("{{ b.x }}")), "NODE_NOT_BEFORE", "b"),
        ("{ id: b, use: set }, { id: a, use: set, after: start, when: b.x }".into(), "NODE_NOT_BEFORE", "b"),
        (set("{{ a.x }}"), "NODE_NOT_BEFORE", "a"),
        (set("{{ item }}"), "UNKNOWN_NAME", "item"),
        (set("{{ env.HOME }}"), "UNDECLARED_NAME", "env.HOME"),
        (set("{{ run.id"), "INVALID_EXPRESSION", "{{"),
        (set("{{ run && run }}"), "INVALID_EXPRESSION", "run && run"),
        (set("{{ secrets[run.id] }}"), "INVALID_EXPRESSION", "secrets"),
        (set("{{ secrets.KEY | b64encode }}"), "INVALID_EXPRESSION", "b64encode"),
        (set("{{ run | replace('a') }}"), "INVALID_EXPRESSION", "replace"),
        (set("{{ length(run) }}"), "UNKNOWN_FUNCTION", "length"),
        (set("{{ run is strng }}"), "UNKNOWN_TEST", "strng"),
        (set("{{ resume_url('nobody') }}"), "UNKNOWN_NODE", "'nobody'"),
    ];
    let wrong = cases.iter().filter_map(|(nodes, code, text)| {
        let found = mistakes(format!("flow: f\nnodes: [{nodes}]"));
        let found: Vec<_> = found.iter().map(|it| (it.code.clone(), offending(it))).collect();
        (found != [((*code).to_owned(), (*text).to_owned())]).then(|| format!("{nodes} gave {found:?}"))
    });
    assert_eq!(Vec::from_iter(wrong), [""; 0]);
}

#[test]
fn mistakes_across_files_name_their_file() {
    let flow = b"flow: f\ntriggers: { h: { type: webhook, path: p } }\nnodes: [{ id: a, use: set }]";
    let found = project(&[("a.flow.yaml", flow), ("sub/b.flow.yaml", flow), ("c.flow.yaml", b"flow: [")]).unwrap_err();
    let brief: Vec<_> = found.iter().map(|it| (it.file.as_str(), it.code.as_str())).collect();
    let expected =
        [("sub/b.flow.yaml", "DUPLICATE_FLOW"), ("sub/b.flow.yaml", "DUPLICATE_PATH"), ("c.flow.yaml", "INVALID_YAML")];
    assert_eq!(brief, expected);
    assert_eq!(project(&[]).unwrap_err()[0].code, "EMPTY_PROJECT");
}

#[test]
fn a_mistake_in_a_block_of_text_is_on_its_own_line() {
    let found = mistakes("flow: f\nnodes:\n- id: a\n  use: set\n  with:\n    x: |\n      nope\n      {{ nope }}\n");
    assert_eq!((found[0].line, found[0].column), (8, 10));
}

#[test]
fn code_and_templates_are_not_interpolated() {
    let nodes =
        "[{ id: a, use: js, with: { code: '{{ nope' } }, { id: b, use: template, with: { source: '{{ name }}' } }]";
    assert_eq!(codes(format!("flow: f\nnodes: {nodes}")), [""; 0]);
}

#[test]
fn a_file_cut_short_or_missing_any_character_never_panics() {
    for (at, character) in BROKEN.char_indices() {
        for text in [BROKEN[..at].to_owned(), [&BROKEN[..at], &BROKEN[at + character.len_utf8()..]].concat()] {
            let found = mistakes(&text);
            assert!(!found.is_empty() && found.iter().all(|it| it.line as usize <= text.lines().count() + 1), "{text}");
        }
    }
}
