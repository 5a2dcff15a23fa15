//! The JSON messages of Hrana 3 over HTTP, libSQL's wire protocol. Only the parts that this crate uses are here.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::{Error, Result, Value};

#[derive(Serialize)]
pub(super) struct PipelineRequest<'a> {
    pub baton: Option<String>,
    pub requests: Vec<Request<'a>>,
}

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub(super) enum Request<'a> {
    Batch { batch: Batch<'a> },
    Sequence { sql: &'a str },
    GetAutocommit,
    Close,
}

#[derive(Serialize)]
pub(super) struct Batch<'a> {
    pub steps: Vec<BatchStep<'a>>,
}

#[derive(Serialize)]
pub(super) struct BatchStep<'a> {
    pub condition: Option<Condition>,
    pub stmt: StepStatement<'a>,
}

#[derive(Serialize)]
#[serde(untagged)]
pub(super) enum StepStatement<'a> {
    Plain(Statement<'a>),
    /// The JSON of a [`Statement`].
    Encoded(&'a RawValue),
}

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub(super) enum Condition {
    Ok { step: usize },
    Not { cond: Box<Condition> },
    IsAutocommit,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Statement<'a> {
    pub sql: Cow<'a, str>,
    pub args: Vec<WireValue>,
    pub want_rows: bool,
}

impl<'a> Statement<'a> {
    pub(super) fn new(sql: &'a str, params: Vec<Value>, want_rows: bool) -> Self {
        Self { sql: sql.into(), args: params.into_iter().map(WireValue::from).collect(), want_rows }
    }
}

#[derive(Deserialize)]
pub(super) struct PipelineResponse {
    pub baton: Option<String>,
    pub base_url: Option<String>,
    pub results: Vec<StreamResult>,
}

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub(super) enum StreamResult {
    Ok { response: Response },
    Error { error: ServerError },
}

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub(super) enum Response {
    Batch { result: BatchResult },
    Sequence,
    GetAutocommit { is_autocommit: bool },
    Close,
}

#[derive(Deserialize)]
pub(super) struct BatchResult {
    pub step_results: Vec<Option<StatementResult>>,
    pub step_errors: Vec<Option<ServerError>>,
}

#[derive(Deserialize)]
pub(super) struct StatementResult {
    pub rows: Vec<Vec<WireValue>>,
    pub affected_row_count: u64,
}

#[derive(Deserialize)]
pub(super) struct ServerError {
    pub message: String,
    pub code: Option<String>,
}

impl From<ServerError> for Error {
    fn from(ServerError { message, code }: ServerError) -> Self {
        match code.as_deref().unwrap_or_default() {
            code if code.starts_with("SQLITE_CONSTRAINT") => Self::constraint(message),
            "SQLITE_ERROR" | "SQLITE_UNKNOWN" | "SQLITE_TOOBIG" | "SQLITE_MISMATCH" | "SQL_INPUT_ERROR"
            | "SQL_PARSE_ERROR" | "ARGS_INVALID" => Self::Statement(message),
            "RESPONSE_TOO_LARGE" => Self::TooLarge,
            _ => Self::Unavailable(message),
        }
    }
}

/// A SQL value as Hrana encodes it. Integers are sent as text, so that no JSON parser rounds them.
#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub(super) enum WireValue {
    Null,
    Integer { value: String },
    Float { value: f64 },
    Text { value: String },
    Blob { base64: String },
}

impl From<Value> for WireValue {
    fn from(value: Value) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Integer(number) => Self::Integer { value: number.to_string() },
            Value::Real(value) => Self::Float { value },
            Value::Text(value) => Self::Text { value },
            Value::Blob(bytes) => Self::Blob { base64: STANDARD_NO_PAD.encode(bytes) },
        }
    }
}

impl WireValue {
    pub(super) fn decode(self) -> Result<Value> {
        let malformed = |what| Error::Unavailable(format!("the server sent a malformed {what}"));
        Ok(match self {
            Self::Null => Value::Null,
            Self::Integer { value } => Value::Integer(value.parse().map_err(|_| malformed("integer"))?),
            Self::Float { value } => Value::Real(value),
            Self::Text { value } => Value::Text(value),
            Self::Blob { base64 } => {
                Value::Blob(STANDARD_NO_PAD.decode(base64.trim_end_matches('=')).map_err(|_| malformed("blob"))?)
            }
        })
    }
}
