//! Anthropic's messages API.

use runnel_sdk::http::Request;
use runnel_sdk::{Result, Value, json};

use super::provider::{Api, Question, Reply, Stop, ToolCall, ToolResult, Usage, without_nulls};

const VERSION: &str = "2026-10-21";
/// The current version refuses `temperature`, whatever its value.
const VERSION_WITH_TEMPERATURE: &str = "2023-06-01";
/// The API needs a cap, and every model allows this one.
const DEFAULT_MAX_TOKENS: u32 = 4096;

pub struct Anthropic;

impl Api for Anthropic {
    fn send(&self, question: &Question, post: &dyn Fn(Request) -> Result<Value>) -> Result<Value> {
        let input = question.input;
        let tools = question.tools.iter().map(|tool| tool.declare("input_schema"));
        let body = json!({
            "model": input.model,
            "max_tokens": input.max_tokens.unwrap_or(DEFAULT_MAX_TOKENS),
            "system": question.system(),
            "messages": question.messages,
            "tools": (!question.tools.is_empty()).then(|| tools.collect::<Vec<_>>()),
            "temperature": input.temperature,
        });
        let base_url = question.base_url("https://api.anthropic.com").trim_end_matches("/v1");
        let version = if input.temperature.is_some() { VERSION_WITH_TEMPERATURE } else { VERSION };
        let mut request = Request::post(format!("{base_url}/v1/messages")).with_header("anthropic-version", version);
        request.headers.extend(input.key.clone().map(|key| ("x-api-key".into(), key)));
        post(request.with_json(&without_nulls(body))?)
    }

    fn reply(&self, body: &Value) -> Option<Reply> {
        let content = body["content"].as_array()?;
        let blocks = |kind: &'static str| content.iter().filter(move |block| block["type"] == kind);
        let call = |block: &Value| {
            let (id, name) = (block["id"].as_str()?.into(), block["name"].as_str()?.into());
            Some(ToolCall { id, name, arguments: block["input"].to_string() })
        };
        let tokens = |name: &str| body["usage"][name].as_u64().unwrap_or(0);
        let inputs = ["input_tokens", "cache_creation_input_tokens", "cache_read_input_tokens"].map(tokens);
        Some(Reply {
            message: json!({ "role": "assistant", "content": content }),
            text: blocks("text").filter_map(|block| block["text"].as_str()).collect(),
            calls: blocks("tool_use").map(call).collect::<Option<_>>()?,
            stop: match body["stop_reason"].as_str() {
                Some("refusal") => Stop::Refused,
                Some("max_tokens" | "model_context_window_exceeded") => Stop::Length,
                _ => Stop::Finished,
            },
            usage: Usage {
                input_tokens: inputs.into_iter().fold(0, u64::saturating_add),
                output_tokens: tokens("output_tokens"),
            },
        })
    }

    fn tool_results(&self, results: Vec<ToolResult>) -> Vec<Value> {
        let block = |ToolResult { id, result }| {
            let is_error = result.is_err();
            let (Ok(content) | Err(content)) = result;
            json!({ "type": "tool_result", "tool_use_id": id, "content": content, "is_error": is_error })
        };
        vec![json!({ "role": "user", "content": results.into_iter().map(block).collect::<Vec<_>>() })]
    }
}
