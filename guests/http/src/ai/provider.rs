//! What the two APIs have in common.

use std::ops::AddAssign;

use runnel_sdk::http::Request;
use runnel_sdk::{Result, Value, json};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::tools::Prepared;
use super::{Ai, anthropic, openai};

#[derive(Clone, Copy, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Provider {
    #[default]
    OpenAi,
    Anthropic,
}

impl Provider {
    pub fn api(self) -> &'static dyn Api {
        match self {
            Self::OpenAi => &openai::OpenAi,
            Self::Anthropic => &anthropic::Anthropic,
        }
    }
}

pub trait Api {
    /// Puts the question in the API's form, and gives the body that `post` got for it.
    fn send(&self, question: &Question, post: &dyn Fn(Request) -> Result<Value>) -> Result<Value>;

    /// Reads that body, if it has the API's form.
    fn reply(&self, body: &Value) -> Option<Reply>;

    /// The messages that answer one round of tool calls.
    fn tool_results(&self, results: Vec<ToolResult>) -> Vec<Value>;
}

pub struct Question<'a> {
    pub input: &'a Ai,
    pub tools: &'a [Prepared],
    pub messages: &'a [Value],
}

impl Question<'_> {
    pub fn base_url<'a>(&'a self, default: &'a str) -> &'a str {
        self.input.base_url.as_deref().unwrap_or(default).trim_end_matches('/')
    }

    /// Not every server enforces a schema, so the model is always told of it in words too.
    pub fn system(&self) -> Option<String> {
        let own = self.input.system.as_ref().map(|system| system.0.clone()).filter(|system| !system.is_empty());
        let format = self.input.schema.as_ref().map(|schema| {
            format!("Answer with nothing but a JSON value that fits this JSON Schema:\n{}", json!(schema))
        });
        own.into_iter().chain(format).reduce(|own, format| format!("{own}\n\n{format}"))
    }
}

pub struct Reply {
    /// The model's turn, to be sent back unchanged.
    pub message: Value,
    pub text: String,
    pub calls: Vec<ToolCall>,
    pub stop: Stop,
    pub usage: Usage,
}

#[derive(PartialEq)]
pub enum Stop {
    Finished,
    Length,
    Refused,
}

#[derive(Deserialize, Serialize)]
pub struct ToolCall {
    pub id: String,
    pub name: String,
    /// Meant to be JSON, but a model wrote it.
    pub arguments: String,
}

#[derive(Deserialize, Serialize)]
pub struct ToolResult {
    pub id: String,
    pub result: Result<String, String>,
}

#[derive(Clone, Copy, Default, Deserialize, Serialize, JsonSchema)]
pub struct Usage {
    /// Cached input included.
    pub input_tokens: u64,
    pub output_tokens: u64,
}

impl AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        self.input_tokens = self.input_tokens.saturating_add(other.input_tokens);
        self.output_tokens = self.output_tokens.saturating_add(other.output_tokens);
    }
}

/// A message of text, which both APIs spell alike.
pub fn message(role: &str, content: &str) -> Value {
    json!({ "role": role, "content": content })
}

/// Both APIs tell a field that is null from one that is left out.
pub fn without_nulls(mut body: Value) -> Value {
    if let Some(fields) = body.as_object_mut() {
        fields.retain(|_, value| !value.is_null());
    }
    body
}
