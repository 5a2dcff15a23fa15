//! Compares [`Json`] with `Value` on seeded random input.

use fastrand::Rng;
use serde_json::{Value, json};

use super::{BlobCache, Footprint, Json, Kind, MIN_SHARED_BYTES, parse};
use crate::packed::{Versions, pack_shared, unpack_shared};

const VERSIONS: Versions = Versions { plain: 1, with_blobs: 2 };

const SCALARS: &str = r#"null true false 0 -0 -0.0 1.0 1e2 1E+20 1.50 -7 9007199254740993 18446744073709551615
    18446744073709551616 -9223372036854775809 1e-400 "" "a" "\u0061" "\/" "\"\\/" "\u0001\n"
    "é\ud83d\ude00" "],:{" "null""#;
const KEYS: [&str; 8] = [r#""a""#, r#""\u0061""#, r#""b""#, r#""""#, r#""a b""#, r#""\"""#, r#""é""#, r#""body""#];

/// Writes JSON that is valid but seldom canonical.
fn random_text(rng: &mut Rng, depth: usize) -> String {
    let count = if depth == 3 && rng.u8(..4) == 0 { 120 } else { rng.usize(..5) };
    let separator = [",", " , ", ",\n"][rng.usize(..3)];
    match if depth == 0 { 0 } else { rng.u8(..3) } {
        0 => rng.choice(SCALARS.split_whitespace().collect::<Vec<_>>()).unwrap().to_owned(),
        1 => format!("[{}]", (0..count).map(|_| random_text(rng, depth - 1)).collect::<Vec<_>>().join(separator)),
        _ => {
            let mut member = |number| {
                let key = if rng.bool() { KEYS[rng.usize(..KEYS.len())].to_owned() } else { format!("\"k{number}\"") };
                format!("{key}: {}", random_text(rng, depth - 1))
            };
            format!("{{{} }}", (0..count).map(&mut member).collect::<Vec<_>>().join(separator))
        }
    }
}

fn large(tag: u64) -> Json {
    json!(vec![json!({ "id": tag, "name": "a \"quoted\" name", "none": null }); MIN_SHARED_BYTES / 32]).into()
}

/// Checks every way of reading `lazy` against the parsed value.
fn assert_reads_as(lazy: &Json, value: &Value) {
    let text = value.to_string();
    assert_eq!((lazy.to_string(), lazy.encoded_len()), (text.clone(), text.len()));
    assert_eq!(lazy.to_value().to_string(), text);
    assert_eq!(lazy.as_str().as_deref(), value.as_str());
    let short = lazy.abbreviated(20).to_string();
    assert!(parse(short.as_bytes(), 0).is_ok() && short.bytes().take(20).eq(text.bytes().take(20)), "{short} {text}");
    match value {
        Value::Array(items) => {
            assert_eq!((lazy.count(), lazy.items().count(), lazy.item(items.len())), (items.len(), items.len(), None));
            items.iter().enumerate().for_each(|(at, item)| assert_reads_as(&lazy.item(at).unwrap(), item));
        }
        Value::Object(members) => {
            assert_eq!((lazy.count(), lazy.get("missing")), (members.len(), None));
            assert!(lazy.members().map(|(key, _)| key.into_owned()).eq(members.keys().cloned()));
            members.iter().for_each(|(key, member)| assert_reads_as(&lazy.get(key).unwrap(), member));
        }
        _ => assert_eq!((lazy.count(), lazy.get("a"), lazy.item(0)), (0, None, None)),
    }
}

#[test]
fn text_is_accepted_refused_and_read_as_a_parsed_value_is() {
    for seed in 0..400 {
        let mut rng = Rng::with_seed(seed);
        let mut text = random_text(&mut rng, 3).into_bytes();
        if seed % 3 == 0 {
            let at = rng.usize(..text.len());
            text[at] = b"[]{},:\"\\ 1n\x01"[rng.usize(..12)];
        }
        let depth = rng.usize(2..5);
        match (Json::parse(&text, depth), parse(&text, depth)) {
            (Ok(lazy), Ok(value)) => assert_reads_as(&lazy, &value),
            (lazy, value) => assert_eq!(lazy.err(), value.err(), "seed {seed}"),
        }
    }
}

#[test]
fn an_output_means_the_same_whatever_it_shares_with_the_input() {
    let (list, word) = (large(1), Json::string(&"x".repeat(MIN_SHARED_BYTES)));
    let input = Json::list([list.clone(), word.clone(), list.quoted()]);
    let parts = [list.to_string(), word.to_string(), list.quoted().to_string(), large(2).to_string(), "null".into()];
    let shapes =
        ["@", " [null, @ ,@]", r#"{"n":@,"b":[[@]]}"#, r#"{"a":@,"a":@}"#, "{@:1}", "[@@]", "[1@]", "\"@\"", "[@"];
    let mut rng = Rng::with_seed(1);
    for shape in shapes.iter().cycle().take(60) {
        let mut pieces = shape.split('@');
        let first = pieces.next().unwrap().to_owned();
        let text = pieces.fold(first, |text, piece| text + &parts[rng.usize(..parts.len())] + piece);
        let depth = rng.usize(2..6);
        let lazy = Json::parse_output(&text, depth, &input).map(|lazy| (lazy.to_string(), lazy.to_value()));
        assert!(lazy == parse(text.as_bytes(), depth).map(|value| (value.to_string(), value)), "{shape}");
    }
}

#[test]
fn a_value_that_is_handed_on_is_held_once_and_an_equal_one_is_not() {
    let (first, mut footprint) = (large(1), Footprint::default());
    let mut held = vec![Json::object([("x", first.clone()), ("raw", first.quoted())])];
    for _ in 0..20 {
        let last = held.last().unwrap();
        let input = Json::object([("x", last.field("x")), ("raw", last.field("raw"))]);
        held.push(Json::parse_output(&input.text(), 0, &input).unwrap());
    }
    assert_reads_as(&held[20], &json!({ "x": first.to_value(), "raw": first.to_string() }));
    held.iter().for_each(|value| footprint.add(value));
    assert!(footprint.bytes() < first.heap_bytes() * 5 / 4);
    held.push(large(1));
    footprint.add(&held[21]);
    assert!(footprint.bytes() > first.heap_bytes() * 2);
    held.iter().for_each(|value| footprint.remove(value));
    assert_eq!(footprint.bytes(), 0);
}

#[test]
fn packing_keeps_values_and_their_sharing() {
    for seed in 0..10 {
        let mut rng = Rng::with_seed(seed);
        let mut values = vec![large(1), large(2).quoted(), json!("/not a reference").into()];
        for _ in 0..12 {
            let [a, b] = [(); 2].map(|()| values[rng.usize(..values.len())].clone());
            values.push(match rng.u8(..4) {
                0 => Json::list([a, b]),
                1 => Json::object([("own", large(rng.u64(3..)).item(0).unwrap()), ("a", a)]),
                2 => json!({ "inner": [large(rng.u64(3..)).to_value()] }).into(),
                _ => a.get("inner").or_else(|| a.item(0)).unwrap_or(b),
            });
        }
        let packed = pack_shared(VERSIONS, &values);
        let read: Vec<Json> =
            unpack_shared(VERSIONS, &packed, &mut BlobCache::default(), |all: &mut Vec<_>| all.iter_mut().collect())
                .unwrap();
        assert!(read == values, "seed {seed}");
        assert!(Json::list(read).heap_bytes() <= Json::list(values).heap_bytes(), "seed {seed}");
    }
}

#[test]
fn an_event_that_was_stored_as_plain_text_shares_its_body_again() {
    let body = large(1);
    let event = Json::object([("payload", body.clone()), ("body", body.clone()), ("raw", body.quoted())]);
    let read: Json = serde_json::from_str(&serde_json::to_string(&event).unwrap()).unwrap();
    assert!(read == event && read.heap_bytes() == event.heap_bytes());
}

#[test]
fn wrapping_a_value_again_and_again_keeps_chains_of_buffers_short() {
    let mut value = Json::default();
    for _ in 0..40 {
        let input = Json::list([value]);
        let text = format!("[{input},\"{}\"]", "x".repeat(MIN_SHARED_BYTES));
        value = Json::parse_output(&text, 0, &input).unwrap();
        assert!(value.height() <= super::builder::MAX_HEIGHT && value.kind() == Kind::List && value.text() == text);
    }
}
