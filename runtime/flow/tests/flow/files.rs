//! Tests encodings, YAML, snapshots and the limits on a file.

use runnel_flow::Snapshot;
use serde_json::json;

use crate::diagnostics::BROKEN;
use crate::support::{codes, mistakes, snapshot};

const CLEAN: &str =
    "flow: f\nnodes:\n  - id: a\n    use: set\n    with:\n      text: |\n        größe 😀\n        two\n";

/// The text as various editors would save it.
fn variants(text: &str) -> Vec<Vec<u8>> {
    let mut all = Vec::new();
    for ending in ["\n", "\r\n", "\r"] {
        for mark in ["", "\u{feff}"] {
            let text = format!("{mark}{}", text.replace('\n', ending));
            all.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
            all.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
            all.push(text.into_bytes());
        }
    }
    all
}

#[test]
fn marks_line_endings_and_utf_16_change_neither_snapshot_nor_diagnostics() {
    variants(CLEAN).iter().for_each(|bytes| assert_eq!(snapshot(bytes), snapshot(CLEAN)));
    variants(BROKEN).iter().for_each(|bytes| assert_eq!(mistakes(bytes), mistakes(BROKEN)));
    assert_eq!(codes(b"flow: gr\xf6\xdfe"), ["INVALID_ENCODING"]);
}

#[test]
fn the_digest_follows_meaning_and_not_layout() {
    let json = json!({ "nodes": [{ "use": "set", "id": "a", "after": "start", "with": { "text": "größe 😀\ntwo\n" } }], "flow": "f" });
    let digest = snapshot(CLEAN).digest();
    assert_eq!(snapshot(json.to_string()).digest(), digest);
    assert_eq!(snapshot(format!("{json:#}").replace("  ", "\t").replace('😀', "\\ud83d\\ude00")).digest(), digest);
    assert_eq!(snapshot(format!("# A comment.\n{CLEAN}")).digest(), digest);
    assert_ne!(snapshot(CLEAN.replace("two", "three")).digest(), digest);
}

#[test]
fn a_snapshot_is_versioned_zstd_and_refuses_damage() {
    let bytes = snapshot(CLEAN).encode();
    assert_eq!(bytes[..5], [1, 0x28, 0xb5, 0x2f, 0xfd]);
    assert_eq!(Snapshot::decode(&bytes).unwrap(), snapshot(CLEAN));
    assert!(Snapshot::decode(&bytes[..bytes.len() - 1]).is_err());
    assert!(Snapshot::decode(&[&[2], &bytes[1..]].concat()).is_err());
}

#[test]
fn scalars_follow_yaml_1_2() {
    let variables = "{ on: no, time: 12:30, date: 2030-01-31, big: 18446744073709551615, hex: 0x10, e: 1e3, none: ~,
        base: &base { a: 1, b: 2 }, merged: { <<: *base, b: 3 } }";
    let expected = json!({ "on": "no", "time": "12:30", "date": "2030-01-31", "big": u64::MAX, "hex": 16, "e": 1000.0,
        "none": null, "base": { "a": 1, "b": 2 }, "merged": { "a": 1, "b": 3 } });
    assert_eq!(json!(snapshot(format!("variables: {variables}\n{CLEAN}")).variables()), expected);
}

#[test]
fn each_limit_takes_its_last_value_and_refuses_the_next_by_name() {
    let padded = |size: usize| format!("{CLEAN}#{}", "x".repeat(size - CLEAN.len() - 1));
    assert_eq!(codes(padded(1 << 20)), [""; 0]);
    assert_eq!(codes(padded((1 << 20) + 1)), ["FILE_TOO_LARGE"]);

    let chain = |count: usize, kind: &str| {
        (0..count).fold("flow: f\nnodes:\n".to_owned(), |text, n| text + &format!("- {{ id: n{n}, use: {kind} }}\n"))
    };
    assert_eq!(codes(chain(1000, "set")), [""; 0]);
    assert_eq!(codes(chain(1001, "set")), ["TOO_MANY_NODES"]);
    let many = codes(chain(1000, "sett"));
    assert_eq!((many.len(), many[200].as_str()), (201, "TOO_MANY_MISTAKES"));

    let nested = |depth: usize| format!("variables: {{ v: {}{} }}\n{CLEAN}", "[".repeat(depth), "]".repeat(depth));
    assert_eq!(codes(nested(62)), [""; 0]);
    assert_eq!(codes(nested(63)), ["FILE_TOO_DEEP"]);
    assert_eq!(codes(nested(200_000)), ["FILE_TOO_DEEP"]);

    let doubling = (1..40).map(|n| format!("  v{n}: &v{n} [*v{0}, *v{0}]\n", n - 1)).collect::<String>();
    assert_eq!(codes(format!("variables:\n  v0: &v0 x\n{doubling}{CLEAN}")), ["TOO_MANY_ALIASES"]);
}
