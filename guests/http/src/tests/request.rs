use runnel_sdk::http::{Request, Response};
use runnel_sdk::testing::Host;
use runnel_sdk::{Result, Value, json};

use crate::request::send;

/// What the node sent and what it gave, with `with` added to a URL.
fn exchange(mut with: Value, response: Response) -> (Option<Request>, Result<Value>) {
    let host = Host::new();
    host.on_request(move |_| Ok(response.clone()));
    with.as_object_mut().unwrap().entry("url").or_insert("http://127.0.0.1/a?token=1#top".into());
    let result = host.run::<send>(with).map(|done| done.output);
    (host.requests().pop(), result)
}

fn sent(with: Value) -> Request {
    exchange(with, Response::new(200, "")).0.unwrap()
}

#[test]
fn each_kind_of_body_has_its_content_type() {
    let cases: [(_, _, &[u8]); 5] = [
        (json!({ "json": { "id": u64::MAX } }), "application/json", br#"{"id":18446744073709551615}"#),
        (json!({ "form": { "a": "x y&z", "b": [1, 2] } }), "application/x-www-form-urlencoded", b"a=x+y%26z&b=1&b=2"),
        (json!({ "body": "é" }), "text/plain; charset=utf-8", "é".as_bytes()),
        (json!({ "body": "AP8=", "body_encoding": "base64" }), "application/octet-stream", &[0, 255]),
        (json!({ "body": "<a/>", "headers": { "Content-Type": "text/xml" } }), "text/xml", b"<a/>"),
    ];
    for (with, content_type, body) in cases {
        let request = sent(with);
        assert_eq!(
            (&*request.method, request.header("content-type"), &*request.body),
            ("POST", Some(content_type), body)
        );
    }
}

#[test]
fn query_and_credentials_are_encoded() {
    let query = json!({ "q": "a b+&", "gone": null, "n": [1, 2.0] });
    let request = sent(json!({ "query": query, "auth": { "basic": { "username": "ann", "password": "p:w" } } }));
    assert_eq!((&*request.method, &*request.url), ("GET", "http://127.0.0.1/a?token=1&q=a%20b%2B%26&n=1&n=2"));
    assert_eq!(request.header("authorization"), Some("Basic YW5uOnA6dw=="));
    assert_eq!(sent(json!({ "auth": { "bearer": "t" } })).header("authorization"), Some("Bearer t"));
}

#[test]
fn nested_fields_get_keys_with_brackets() {
    let fields = json!({ "a": { "b": [1, null, { "c": "x" }] }, "list": [true], "t[]": [1, 2], "none": {} });
    let written = |nested: bool| {
        let request = sent(json!({ "query": fields, "form": fields, "nested": nested }));
        assert_eq!(request.url.split_once("token=1&").unwrap().1.as_bytes(), request.body);
        let pairs = form_urlencoded::parse(&request.body).map(|(name, value)| format!("{name}={value}"));
        pairs.collect::<Vec<_>>().join(" ")
    };
    assert_eq!(written(true), "a[b][0]=1 a[b][2][c]=x list[0]=true t[]=1 t[]=2");
    assert_eq!(written(false), r#"a={"b":[1,null,{"c":"x"}]} list=true t[]=1 t[]=2 none={}"#);
}

#[test]
fn contradictions_are_refused_before_anything_is_sent() {
    for with in [
        json!({ "json": 1, "body": "a" }),
        json!({ "body": "!", "body_encoding": "base64" }),
        json!({ "auth": {} }),
        json!({ "auth": { "bearer": "t" }, "headers": { "Authorization": "x" } }),
        json!({ "accept_status": "all" }),
    ] {
        let (request, result) = exchange(with, Response::new(200, ""));
        assert_eq!((request, &*result.unwrap_err().code), (None, "VALIDATION_ERROR"));
    }
}

#[test]
fn a_body_is_read_by_its_content_type() -> Result<()> {
    let cases: [(_, &[u8], _); 6] = [
        (
            "application/problem+json",
            b"\xEF\xBB\xBF {\"id\": 9007199254740993}\n",
            json!({ "id": 9_007_199_254_740_993_u64 }),
        ),
        ("application/json", b"{broken", json!("{broken")),
        ("text/plain", b"12", json!("12")),
        ("text/html; charset=\"ISO-8859-1\"", b"caf\xE9", json!("café")),
        ("image/png", &[0, 255], json!("AP8=")),
        ("application/json", b"", Value::Null),
    ];
    for (content_type, bytes, body) in cases {
        let output = exchange(json!({}), Response::new(200, bytes).with_header("content-type", content_type)).1?;
        assert_eq!((&output["body"], output["body_encoding"] == "base64"), (&body, content_type == "image/png"));
    }
    Ok(())
}

#[test]
fn text_is_decoded_by_what_the_response_declares() -> Result<()> {
    let cyrillic = |head: &str| [head.as_bytes(), b"\xCF\xF0\xE8\xE2\xE5\xF2"].concat();
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    let xml = r#"<?xml version="1.0" encoding="windows-1251"?>"#;
    let cases = [
        ("application/rss+xml", cyrillic(xml)),
        ("text/xml; charset=utf-8", cyrillic(xml)),
        ("", cyrillic(xml)),
        ("text/xml", format!("{xml}Привет").into_bytes()),
        ("text/plain; Charset = 'CP1251'", cyrillic("")),
        ("text/html", cyrillic("<!-- <meta charset=koi8-r> --><meta name=a><META CHARSET=windows-1251>")),
        ("text/html", cyrillic(r#"<meta http-equiv="Content-Type" content="text/html; charset=windows-1251"/>"#)),
        ("text/plain; charset=iso-8859-1", "\u{feff}Привет".into()),
        ("text/csv", utf16("\u{feff}Привет", u16::to_le_bytes)),
        ("text/xml; charset=utf-16", utf16("<a>Привет", u16::to_be_bytes)),
        ("application/json", utf16(" \"Привет\"", u16::to_le_bytes)),
    ];
    for (content_type, bytes) in cases {
        let output = exchange(json!({}), Response::new(200, bytes).with_header("content-type", content_type)).1?;
        assert!(output["body"].as_str().unwrap().ends_with("Привет"), "{content_type}: {output}");
    }
    Ok(())
}

#[test]
fn no_byte_of_a_response_is_lost() -> Result<()> {
    let cases: [(_, &[u8], _, _); 6] = [
        ("text/plain", b"caf\xE9", "café", false),
        ("text/plain", b"\xC3\xA9\xFF", "w6n/", true),
        ("text/plain; charset=shift_jis", b"a\x82", "YYI=", true),
        ("application/json", b"\"\xE9\"", "Iuki", true),
        ("image/png; charset=utf-8", b"\x89PN", "iVBO", true),
        ("application/json", br#""\ud83d\udc4d\ud83d \\ud83d\udc4d""#, "👍\u{fffd} \\ud83d\u{fffd}", false),
    ];
    for (content_type, bytes, body, is_base64) in cases {
        let output = exchange(json!({}), Response::new(200, bytes).with_header("content-type", content_type)).1?;
        assert_eq!((&output["body"], output["body_encoding"] == "base64"), (&json!(body), is_base64));
    }
    let long = Response::new(500, "€".repeat(30_000)).with_header("content-type", "text/plain");
    let details: Value = exchange(json!({}), long).1.unwrap_err().details.unwrap().parse()?;
    assert_eq!(details["body"], "€".repeat(64 * 1024 / 3));
    Ok(())
}

#[test]
fn a_bad_status_is_an_error_unless_accepted() -> Result<()> {
    let limited = |after: &str| Response::new(429, "slow down").with_header("retry-after", after);
    for (after, millis) in [("7", Some(7000)), ("Thu, 01 Jan 2026 00:01:00 GMT", Some(60_000)), ("later", None)] {
        let error = exchange(json!({ "accept_status": [404, "5xx"] }), limited(after)).1.unwrap_err();
        assert_eq!(error.to_string(), "HTTP_STATUS: GET http://127.0.0.1/a answered 429");
        assert_eq!(error.retry_after_ms, millis);
        assert_eq!(error.details.unwrap().parse::<Value>()?["body"], "slow down");
    }
    for accepted in [json!(429), json!(["4xx"])] {
        assert_eq!(exchange(json!({ "accept_status": accepted }), limited("7")).1?["status"], 429);
    }
    Ok(())
}
