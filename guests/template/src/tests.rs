use runnel_sdk::testing::Host;
use runnel_sdk::{Result, Value, json};

fn render(input: Value) -> Result<Value> {
    Ok(Host::new().run::<super::template>(input)?.output["text"].take())
}

#[test]
fn values_are_written_as_in_a_flow() -> Result<()> {
    let data = json!({ "id": u64::MAX, "whole": 3.0, "yes": true, "nothing": null, "map": { "z": 1, "a": ["x"] } });
    let source = "{{ id }} {{ whole }} {{ yes }} [{{ nothing }}{{ missing.field }}] {{ map }}\n";
    let text = render(json!({ "source": source, "data": data }))?;
    assert_eq!(text, "18446744073709551615 3 true [] {\"z\":1,\"a\":[\"x\"]}\n");
    Ok(())
}

#[test]
fn html_is_escaped_only_when_asked() -> Result<()> {
    let (source, data) = ("{{ a }} {{ a | safe }} {{ [a] }}", json!({ "a": "<i>" }));
    assert_eq!(render(json!({ "source": source, "data": data }))?, r#"<i> <i> ["<i>"]"#);
    let escaped = render(json!({ "source": source, "data": data, "format": "html" }))?;
    assert_eq!(escaped, "&lt;i&gt; <i> [&quot;&lt;i&gt;&quot;]");
    Ok(())
}

#[test]
fn a_mistake_names_its_line() {
    let error = render(json!({ "source": "fine\n{{ 1 | nope }}" })).unwrap_err();
    assert_eq!(error.code, "TEMPLATE_ERROR");
    assert!(error.message.starts_with("line 2: unknown filter"), "{error}");
}
