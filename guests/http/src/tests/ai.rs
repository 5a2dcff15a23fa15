//! What needs a virtual clock or many turns. The request shapes are tested through the server.

use runnel_sdk::http::Response;
use runnel_sdk::testing::{Host, START};
use runnel_sdk::{Error, Result, Value, json};

use crate::ai::ai;

fn said(text: &str) -> Result<Response> {
    let body = json!({ "choices": [{ "message": { "role": "assistant", "content": text }, "finish_reason": "stop" }] });
    Ok(Response::new(200, body.to_string()))
}

fn refused(status: u16, headers: &[(&str, &str)], error: Value) -> Result<Response> {
    let response = Response::new(status, json!({ "error": error }).to_string());
    Ok(headers.iter().fold(response, |response, (name, value)| response.with_header(name, *value)))
}

/// Runs the node against these responses, all of which it must ask for.
fn ask(host: &Host, mut with: Value, responses: Vec<Result<Response>>) -> Result<Value> {
    let expected = host.requests().len() + responses.len();
    let mut responses = responses.into_iter();
    host.on_request(move |_| responses.next().expect("one request too many"));
    with["model"] = "m".into();
    with["base_url"] = "http://127.0.0.1/v1".into();
    with.as_object_mut().unwrap().entry("prompt").or_insert("Hi".into());
    let result = host.run::<ai>(with).map(|done| done.output);
    assert_eq!(host.requests().len(), expected);
    result
}

fn last_body(host: &Host) -> Value {
    serde_json::from_slice(&host.requests().pop().unwrap().body).unwrap()
}

#[test]
fn passing_failures_are_tried_twice_more_with_growing_pauses() {
    let host = Host::new();
    let dropped = Err(Error::new("HTTP_CONNECTION_FAILED", "reset"));
    let responses = vec![dropped, refused(529, &[], json!({})), refused(500, &[], json!({ "message": "down" }))];
    let error = ask(&host, json!({}), responses).unwrap_err();
    assert_eq!(error.to_string(), "HTTP_STATUS: the model's API answered 500: down");
    assert!((1125..=1500).contains(&(host.now() - START)));
}

#[test]
fn the_server_decides_whether_and_when_to_retry() -> Result<()> {
    let host = Host::new();
    let first = refused(400, &[("x-should-retry", "true"), ("retry-after-ms", "250"), ("retry-after", "9")], json!({}));
    ask(&host, json!({}), vec![first, refused(429, &[("retry-after", "2")], json!({})), said("ok")])?;
    assert_eq!(host.now() - START, 2250);

    let long = ask(&host, json!({}), vec![refused(429, &[("retry-after", "3600")], json!({}))]).unwrap_err();
    assert_eq!(long.retry_after_ms, Some(3_600_000));
    Ok(())
}

#[test]
fn hopeless_failures_are_not_retried() {
    let spent = json!({ "details": { "error_code": "enforced_spend_limit_reached" } });
    for (response, code) in [
        (refused(401, &[], json!({})), "HTTP_STATUS"),
        (refused(503, &[("x-should-retry", "false")], json!({})), "HTTP_STATUS"),
        (refused(429, &[], json!({ "code": "insufficient_quota" })), "AI_QUOTA_EXCEEDED"),
        (refused(429, &[], spent), "AI_QUOTA_EXCEEDED"),
        (Err(Error::new("EGRESS_DENIED", "no")), "EGRESS_DENIED"),
        (Ok(Response::new(200, "<html>")), "AI_INVALID_RESPONSE"),
    ] {
        assert_eq!(ask(&Host::new(), json!({}), vec![response]).unwrap_err().code, code);
    }
}

#[test]
fn a_server_that_knows_only_max_tokens_gets_that() -> Result<()> {
    let host = Host::new();
    let unknown = refused(400, &[], json!({ "message": "unknown field max_completion_tokens" }));
    ask(&host, json!({ "max_tokens": 9 }), vec![unknown, said("ok")])?;
    assert_eq!((&last_body(&host)["max_tokens"], last_body(&host).get("max_completion_tokens")), (&json!(9), None));
    Ok(())
}

#[test]
fn an_answer_that_misses_the_schema_is_sent_back_once() -> Result<()> {
    let host = Host::new();
    let with = json!({ "schema": { "type": "object", "properties": { "n": { "type": "integer" } } } });
    let output = ask(&host, with.clone(), vec![said(r#"{"n": "1"}"#), said("```json\n{\"n\": 1}\n```")])?;
    assert_eq!(output["json"], json!({ "n": 1 }));
    assert!(last_body(&host)["messages"][3]["content"].as_str().unwrap().contains("at '/n'"));
    assert_eq!(ask(&host, with, vec![said("no"), said("[]")]).unwrap_err().code, "AI_INVALID_OUTPUT");
    assert_eq!(ask(&host, json!({ "schema": { "type": 5 } }), vec![]).unwrap_err().code, "VALIDATION_ERROR");
    Ok(())
}

#[test]
fn memory_keeps_the_latest_turns_that_fit() -> Result<()> {
    assert_eq!(ask(&Host::new(), json!({ "memory": true }), vec![]).unwrap_err().code, "NO_SESSION");

    let host = Host::new().with_session("chat");
    let sent = |memory: Value, prompt: &str| -> Result<Vec<Value>> {
        ask(&host, json!({ "memory": memory, "prompt": prompt }), vec![said("ok")])?;
        Ok(last_body(&host)["messages"].as_array().unwrap().iter().map(|message| message["content"].clone()).collect())
    };
    for prompt in ["a", "b", "c"] {
        sent(json!({ "turns": 2 }), prompt)?;
    }
    assert_eq!(sent(json!(true), "d")?, ["b", "ok", "c", "ok", "d"]);
    assert_eq!(sent(json!("other"), "e")?, ["e"]);

    let long = "x".repeat(100_000);
    sent(json!("other"), &long)?;
    sent(json!("other"), &long)?;
    assert_eq!(sent(json!("other"), "f")?.len(), 3);
    Ok(())
}
