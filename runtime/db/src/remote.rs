//! A database on a server, reached by Hrana over HTTP.
//!
//! libSQL's own client needs two round trips for a query and cannot make one statement depend on another. Here
//! `BEGIN`, savepoints and deferred writes travel with the next statement, and a stream is held only for the length of a transaction.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use reqwest::Url;
use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderValue};
use serde_json::value::RawValue;

use crate::hrana::{
    Batch, BatchStep, Condition, PipelineRequest, PipelineResponse, Request, Response, Statement, StepStatement,
    StreamResult, WireValue,
};
use crate::http::{self, MAX_QUOTED_CHARS, REQUEST_TIMEOUT};
use crate::{BEGIN_WRITE, Error, RELEASE, Result, ResultKind, Row, SAVEPOINT, StatementOutput, Value, fence};

/// Closing a stream only frees the server's lock sooner than its timeout would, so it is not worth a long wait.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

/// Deferred writes are sent once they have this size, which keeps a large transaction's requests small.
const MAX_DEFERRED_BYTES: usize = 4 << 20;

/// The server's side of an open transaction.
struct Stream {
    /// The token that the next request on this stream must carry. Each response brings a new one.
    baton: String,
    endpoint: Url,
}

/// A statement that waits for the next request.
enum Deferred {
    /// A statement that controls the transaction or sets the connection up.
    Control(&'static str),
    /// A write, encoded as Hrana sends it.
    Write(Box<RawValue>),
}

pub(super) struct Remote {
    endpoint: Url,
    headers: HeaderMap,
    stream: Option<Stream>,
    /// Statements whose results nobody reads, and that have not been sent yet. They travel with the next statement.
    deferred: Vec<Deferred>,
    /// The size of the encoded statements among them.
    deferred_bytes: usize,
    /// A statement that must succeed at the start of each write transaction.
    fence_check: Option<String>,
}

impl Remote {
    pub(super) fn new(url: &str, token: Option<&str>, namespace: Option<&str>) -> Result<Self> {
        let header = |text: String| {
            let mut value = HeaderValue::try_from(text)
                .map_err(|_| Error::Unavailable("the token holds a character that HTTP does not allow".into()))?;
            value.set_sensitive(true);
            Ok::<_, Error>(value)
        };
        let mut headers = HeaderMap::new();
        if let Some(token) = token {
            headers.insert(AUTHORIZATION, header(format!("Bearer {}", token.trim()))?);
        }
        // Without this, sqld takes the first label of the host for the namespace: `127` for a loopback address.
        if let Some(namespace) = namespace {
            headers.insert("x-namespace-bin", header(STANDARD_NO_PAD.encode(namespace))?);
        }
        Ok(Self {
            endpoint: pipeline_url(url)?,
            headers,
            stream: None,
            deferred: Vec::new(),
            deferred_bytes: 0,
            fence_check: None,
        })
    }

    pub(super) fn in_transaction(&self) -> bool {
        self.stream.is_some() || !self.deferred.is_empty()
    }

    /// Queues the statements that begin a transaction. A setting among them lasts as long as its stream.
    pub(super) fn begin(&mut self, statements: &[&'static str]) {
        self.deferred = statements.iter().copied().map(Deferred::Control).collect();
    }

    pub(super) fn set_fence_check(&mut self, sql: String) {
        self.fence_check = Some(sql);
    }

    /// Queues a savepoint statement. A savepoint that is released without having been used is never sent.
    pub(super) fn defer(&mut self, sql: &'static str) {
        if sql == RELEASE && matches!(self.deferred.last(), Some(Deferred::Control(SAVEPOINT))) {
            self.deferred.pop();
        } else {
            self.deferred.push(Deferred::Control(sql));
        }
    }

    /// Queues a write. If it fails, the statement that it travels with fails and ends the transaction.
    pub(super) fn defer_write(&mut self, statement: Box<RawValue>) -> Result<()> {
        self.deferred_bytes += statement.get().len();
        self.deferred.push(Deferred::Write(statement));
        if self.deferred_bytes >= MAX_DEFERRED_BYTES {
            self.batch(without_params("SELECT 1"), true)?;
        }
        Ok(())
    }

    pub(super) fn run(&mut self, sql: &str, params: Vec<Value>, kind: ResultKind) -> Result<StatementOutput> {
        let stay_open = self.in_transaction();
        let outcome = self.batch(Statement::new(sql, params, kind != ResultKind::Changes), stay_open)?;
        match kind {
            ResultKind::Rows { max_bytes } if outcome.rows.iter().map(Row::size).sum::<usize>() > max_bytes => {
                Err(Error::TooLarge)
            }
            _ => Ok(outcome),
        }
    }

    pub(super) fn commit(&mut self) -> Result<()> {
        if self.stream.is_none() && self.deferred_bytes == 0 {
            // No statement was ever sent.
            self.deferred.clear();
            return Ok(());
        }
        self.batch(without_params("COMMIT"), false).map(drop)
    }

    /// Commits, and runs a query in the same request.
    pub(super) fn commit_and_query(&mut self, sql: &str) -> Result<StatementOutput> {
        self.deferred.push(Deferred::Control("COMMIT"));
        self.batch(Statement::new(sql, Vec::new(), true), false)
    }

    pub(super) fn script(&mut self, sql: &str) -> Result<()> {
        let stay_open = self.in_transaction();
        if stay_open {
            // A Hrana sequence cannot have a condition. This statement first sends what is deferred, and proves that
            // the transaction is still open.
            self.batch(without_params("SELECT 1"), true)?;
        }
        self.round_trip(Request::Sequence { sql }, stay_open).map(drop)
    }

    /// Closes the stream, which rolls the transaction back. If that request is lost, the stream expires with the same
    /// effect.
    pub(super) fn rollback(&mut self) {
        (self.deferred, self.deferred_bytes) = (Vec::new(), 0);
        if let Some(stream) = self.stream.take() {
            close(stream, self.headers.clone());
        }
    }

    /// Sends the deferred statements and then `last`, each on condition that the one before succeeded.
    fn batch(&mut self, last: Statement<'_>, stay_open: bool) -> Result<StatementOutput> {
        let (deferred, fence_check) = (std::mem::take(&mut self.deferred), self.fence_check.clone());
        self.deferred_bytes = 0;
        let mut statements = Vec::new();
        for statement in &deferred {
            statements.push(match statement {
                Deferred::Control(sql) => StepStatement::Plain(without_params(sql)),
                Deferred::Write(encoded) => StepStatement::Encoded(encoded),
            });
            if let (Deferred::Control(BEGIN_WRITE), Some(sql)) = (statement, &fence_check) {
                statements.push(StepStatement::Plain(without_params(sql)));
            }
        }
        let (continues, last_index) = (self.stream.is_some(), statements.len());
        let steps = statements.into_iter().chain([StepStatement::Plain(last)]).enumerate().map(|(index, stmt)| {
            let condition = match index.checked_sub(1) {
                Some(step) => Some(Condition::Ok { step }),
                // A server that has aborted the transaction would run this statement and commit it on its own.
                None => continues.then(|| Condition::Not { cond: Box::new(Condition::IsAutocommit) }),
            };
            BatchStep { condition, stmt }
        });
        let request = Request::Batch { batch: Batch { steps: steps.collect() } };
        // If the server rejects the whole batch, the deferred statements have not run. The savepoints are then not what
        // the caller believes, so the error must end the transaction.
        let escalate = |error| match error {
            Error::Statement(cause) if !deferred.is_empty() => Error::Unavailable(cause),
            other => other,
        };
        let Response::Batch { mut result } = self.round_trip(request, stay_open).map_err(escalate)? else {
            return Err(Error::Unavailable("the server answered another request than it was sent".into()));
        };
        if let Some((index, failure)) = result.step_errors.into_iter().enumerate().find_map(|(i, e)| Some((i, e?))) {
            return Err(if index < last_index { fence::control_error(failure.message) } else { failure.into() });
        }
        let done = result.step_results.get_mut(last_index).and_then(Option::take);
        let done = done.ok_or_else(|| Error::Unavailable("the server has aborted the transaction".into()))?;
        let decode = |row: Vec<WireValue>| row.into_iter().map(WireValue::decode).collect::<Result<_>>().map(Row::new);
        Ok(StatementOutput {
            rows: done.rows.into_iter().map(decode).collect::<Result<_>>()?,
            changed: done.affected_row_count,
        })
    }

    /// Sends one request. It is never retried, because a request whose response was lost may have been carried out.
    fn round_trip(&mut self, request: Request<'_>, stay_open: bool) -> Result<Response> {
        let (baton, endpoint) = match self.stream.take() {
            Some(Stream { baton, endpoint }) => (Some(baton), endpoint),
            None => (None, self.endpoint.clone()),
        };
        let requests = vec![request, if stay_open { Request::GetAutocommit } else { Request::Close }];
        let reply = post(&endpoint, self.headers.clone(), &PipelineRequest { baton, requests }, REQUEST_TIMEOUT)?;
        if let Some(baton) = reply.baton.filter(|_| stay_open) {
            let endpoint = reply.base_url.as_deref().map_or(Ok(endpoint), pipeline_url)?;
            self.stream = Some(Stream { baton, endpoint });
        }
        let mut results = reply.results.into_iter();
        let first = results.next();
        if !matches!(
            results.next(),
            Some(StreamResult::Ok { response: Response::GetAutocommit { is_autocommit: false } })
        ) {
            self.rollback();
        }
        match first {
            Some(StreamResult::Error { error }) => Err(error.into()),
            Some(StreamResult::Ok { response }) if self.stream.is_some() || !stay_open => Ok(response),
            _ => Err(Error::Unavailable("the server has aborted the transaction".into())),
        }
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        if let Some(stream) = self.stream.take() {
            // This may be an async thread, which must not block. If no thread can be started, the stream expires by
            // itself.
            let headers = self.headers.clone();
            std::thread::Builder::new().spawn(move || close(stream, headers)).ok();
        }
    }
}

fn without_params(sql: &str) -> Statement<'_> {
    Statement::new(sql, Vec::new(), false)
}

fn close(Stream { baton, endpoint }: Stream, headers: HeaderMap) {
    let pipeline = PipelineRequest { baton: Some(baton), requests: vec![Request::Close] };
    if let Err(error) = post(&endpoint, headers, &pipeline, CLOSE_TIMEOUT) {
        tracing::debug!(%error, "left a database stream to expire");
    }
}

fn post(
    endpoint: &Url,
    headers: HeaderMap,
    pipeline: &PipelineRequest<'_>,
    timeout: Duration,
) -> Result<PipelineResponse> {
    let failed = |cause: String| Error::Unavailable(format!("{}: {cause}", endpoint.origin().ascii_serialization()));
    let unreachable = |error: reqwest::Error| failed(http::cause(error));
    let request = http::client()?.post(endpoint.clone());
    let response = request.headers(headers).timeout(timeout).json(pipeline).send().map_err(unreachable)?;
    let status = response.status();
    let body = response.bytes().map_err(unreachable)?;
    if !status.is_success() {
        let text: String = String::from_utf8_lossy(&body).chars().take(MAX_QUOTED_CHARS).collect();
        return Err(failed(format!("{status}: {text}")));
    }
    serde_json::from_slice(&body).map_err(|error| failed(format!("the reply is not Hrana: {error}")))
}

fn pipeline_url(base: &str) -> Result<Url> {
    let base = base.strip_prefix("libsql://").map_or_else(|| base.to_owned(), |rest| format!("https://{rest}"));
    let mut url = Url::parse(&base).ok().filter(|url| matches!(url.scheme(), "http" | "https")).ok_or_else(|| {
        Error::Unavailable("its URL must name a host and start with http://, https:// or libsql://".into())
    })?;
    url.set_path(&format!("{}/v3/pipeline", url.path().trim_end_matches('/')));
    Ok(url)
}
