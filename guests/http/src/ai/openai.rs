//! The chat completions API of OpenAI and of the servers that follow it.

use runnel_sdk::http::Request;
use runnel_sdk::{Result, Value, json};

use super::provider::{Api, Question, Reply, Stop, ToolCall, ToolResult, Usage, message, without_nulls};

pub struct OpenAi;

impl Api for OpenAi {
    fn send(&self, question: &Question, post: &dyn Fn(Request) -> Result<Value>) -> Result<Value> {
        match post(request(question, "max_completion_tokens")?) {
            // Reasoning models refuse the old name, and some compatible servers know only that.
            Err(error) if error.code == "HTTP_STATUS" && error.message.contains("max_completion_tokens") => {
                post(request(question, "max_tokens")?).map_err(|_| error)
            }
            result => result,
        }
    }

    fn reply(&self, body: &Value) -> Option<Reply> {
        let choice = &body["choices"][0];
        let message = choice.get("message")?;
        let refusal = message["refusal"].as_str().filter(|refusal| !refusal.is_empty());
        let call = |call: &Value| {
            let arguments = &call["function"]["arguments"];
            Some(ToolCall {
                id: call["id"].as_str()?.into(),
                name: call["function"]["name"].as_str()?.into(),
                arguments: arguments.as_str().map_or_else(|| arguments.to_string(), Into::into),
            })
        };
        let tokens = |name: &str| body["usage"][name].as_u64().unwrap_or(0);
        Some(Reply {
            message: message.clone(),
            text: refusal.or(message["content"].as_str()).unwrap_or_default().into(),
            calls: message["tool_calls"].as_array().into_iter().flatten().map(call).collect::<Option<_>>()?,
            stop: match choice["finish_reason"].as_str() {
                Some("content_filter") => Stop::Refused,
                _ if refusal.is_some() => Stop::Refused,
                Some("length") => Stop::Length,
                _ => Stop::Finished,
            },
            usage: Usage { input_tokens: tokens("prompt_tokens"), output_tokens: tokens("completion_tokens") },
        })
    }

    fn tool_results(&self, results: Vec<ToolResult>) -> Vec<Value> {
        let answer = |ToolResult { id, result }| {
            let content = result.unwrap_or_else(|problem| format!("Error: {problem}"));
            json!({ "role": "tool", "tool_call_id": id, "content": content })
        };
        results.into_iter().map(answer).collect()
    }
}

fn request(question: &Question, cap_name: &str) -> Result<Request> {
    let input = question.input;
    let system = question.system().map(|system| message("system", &system));
    let tools = question.tools.iter().map(|tool| json!({ "type": "function", "function": tool.declare("parameters") }));
    // The API enforces only schemas of objects.
    let schema = input.schema.as_ref().filter(|schema| schema.get("type").is_some_and(|kind| kind == "object"));
    let format = |schema| json!({ "type": "json_schema", "json_schema": { "name": "answer", "schema": schema } });
    let body = json!({
        "model": input.model,
        "messages": system.iter().chain(question.messages).collect::<Vec<_>>(),
        "tools": (!question.tools.is_empty()).then(|| tools.collect::<Vec<_>>()),
        "response_format": schema.map(format),
        "temperature": input.temperature,
        cap_name: input.max_tokens,
    });
    let mut request = Request::post(format!("{}/chat/completions", question.base_url("https://api.openai.com/v1")));
    request.headers.extend(input.key.as_ref().map(|key| ("authorization".into(), format!("Bearer {key}"))));
    request.with_json(&without_nulls(body))
}
