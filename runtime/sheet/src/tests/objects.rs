//! JSON in lists, in lines and with indentation.

use serde_json::json;

use super::{assert_refused, orders};
use crate::Options;

#[test]
fn json_as_people_save_it_gives_the_same_rows() {
    let name = "é \"}], {\\";
    let given = json!([{"name": name, "due": "03/02/2026"}, {"Unit Price": "1.234,5", "due": "31/01/2026"}]);
    let expected = json!([{"name": name, "due": "2026-02-03"}, {"unit_price": 1234.5, "due": "2026-01-31"}]);
    let pretty = format!("{given:#}");
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let files: [Vec<u8>; _] = [
        given.to_string().into(),
        format!("\u{feff}\n {pretty}\n").replace('\n', "\r\n").into(),
        format!("```json\n{pretty}\n```\n").into(),
        utf16(&format!("\u{feff}{pretty}")),
        utf16(&pretty),
        format!("{}\n{}", given[0], given[1]).into(),
        format!("{:#}\n{:#}\n", given[0], given[1]).into(),
    ];
    for file in files {
        assert_eq!(orders(&file, &Options::default()).as_ref(), Ok(&expected), "{}", String::from_utf8_lossy(&file));
    }
    assert_eq!(orders("[]", &Options::default()), Ok(json!([])));
    assert_eq!(orders("[name],[due]\na,\n", &Options::default()), Ok(json!([{"name": "a"}])));
}

#[test]
fn a_list_may_be_on_a_line_of_any_length() {
    let item = json!({"name": "é".repeat(300_000)}).to_string();
    let rows = orders(format!("[{}]", vec![item; 29].join(",")), &Options::default()).unwrap();
    assert_eq!(rows.as_array().unwrap().len(), 29);
}

#[test]
fn a_mistake_in_json_names_its_place() {
    let files = [
        (r#"[{"name": "a"}, {"due": "01/02/2026"}]"#, "line 1, column due: in item 2, `01/02/2026` may be"),
        ("[\r\n{\"name\": \"a\"},\r\n{\r\n\"name\": }\r\n]", "line 4, column 9: not valid JSON"),
        ("[{\"name\": \"a\"},\n]", "line 2: item 1 is the last, and has a comma"),
        ("[{\"name\": \"a\"}\n{\"name\": \"b\"}]", "line 2: item 1 is followed by neither"),
        ("// Orders\n[{\"name\": \"a\"}]", "starts with a comment"),
        (r#"[{"name": "a"}, 3]"#, "item 2 is not an object"),
        (r#"[["name"], ["a"]]"#, "item 1 is not an object"),
        (r#"[{"name": "a"}"#, "has no closing `]`"),
        (r#"[{"name": "a"#, "not valid JSON"),
        (r#"{"rows": [{"name": "a"}]}"#, "the keys are not the table's columns"),
    ];
    for (file, expected) in files {
        assert_refused(orders(file, &Options::default()), expected);
    }
}
