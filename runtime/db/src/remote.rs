//! A database on a server, reached by Hrana over HTTP.
//!
//! libSQL's own client needs two round trips for a query and cannot make one statement depend on another. Here
//! `BEGIN` and savepoints travel with the next statement, and a stream is held only for the length of a transaction.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use reqwest::Url;
use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderValue};

use crate::hrana::{
    Batch, BatchStep, Condition, PipelineRequest, PipelineResponse, Request, Response, Statement, StreamResult,
    WireValue,
};
use crate::http::{self, MAX_QUOTED_CHARS, REQUEST_TIMEOUT};
use crate::{BEGIN_WRITE, Error, RELEASE, Result, ResultKind, Row, SAVEPOINT, StatementOutput, Value, fence};

/// Closing a stream only frees the server's lock sooner than its timeout would, so it is not worth a long wait.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

/// The server's side of an open transaction.
struct Stream {
    /// The token that the next request on this stream must carry. Each response brings a new one.
    baton: String,
    endpoint: Url,
}

pub(super) struct Remote {
    endpoint: Url,
    headers: HeaderMap,
    stream: Option<Stream>,
    /// Transaction control statements that have not been sent yet. They are sent together with the next statement.
    deferred: Vec<&'static str>,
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
        Ok(Self { endpoint: pipeline_url(url)?, headers, stream: None, deferred: Vec::new(), fence_check: None })
    }

    pub(super) fn in_transaction(&self) -> bool {
        self.stream.is_some() || !self.deferred.is_empty()
    }

    pub(super) fn begin(&mut self, sql: &'static str) {
        self.deferred = vec![sql];
    }

    pub(super) fn set_fence_check(&mut self, sql: String) {
        self.fence_check = Some(sql);
    }

    /// Queues a statement to run before the deferred `BEGIN`, and so outside the transaction.
    pub(super) fn defer_before_begin(&mut self, sql: &'static str) {
        self.deferred.insert(0, sql);
    }

    /// Queues a savepoint statement. A savepoint that is released without having been used is never sent.
    pub(super) fn defer(&mut self, sql: &'static str) {
        if sql == RELEASE && self.deferred.last() == Some(&SAVEPOINT) {
            self.deferred.pop();
        } else {
            self.deferred.push(sql);
        }
    }

    pub(super) fn run(&mut self, sql: &str, params: Vec<Value>, kind: ResultKind) -> Result<StatementOutput> {
        let args = params.into_iter().map(WireValue::from).collect();
        let stay_open = self.in_transaction();
        let outcome = self.batch(Statement { sql, args, want_rows: kind != ResultKind::Changes }, stay_open)?;
        match kind {
            ResultKind::Rows { max_bytes } if outcome.rows.iter().map(Row::size).sum::<usize>() > max_bytes => {
                Err(Error::TooLarge)
            }
            _ => Ok(outcome),
        }
    }

    pub(super) fn commit(&mut self) -> Result<()> {
        if self.stream.is_none() {
            // No statement was ever sent.
            self.deferred.clear();
            return Ok(());
        }
        self.batch(without_params("COMMIT"), false).map(drop)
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
        self.deferred.clear();
        if let Some(stream) = self.stream.take() {
            close(stream, self.headers.clone());
        }
    }

    /// Sends the deferred statements and then `last`, each on condition that the one before succeeded.
    fn batch(&mut self, last: Statement<'_>, stay_open: bool) -> Result<StatementOutput> {
        let mut deferred: Vec<&str> = std::mem::take(&mut self.deferred);
        let begins = deferred.iter().position(|sql| *sql == BEGIN_WRITE);
        let fence_check = begins.and_then(|_| self.fence_check.clone());
        if let (Some(index), Some(fence_check)) = (begins, &fence_check) {
            deferred.insert(index + 1, fence_check);
        }
        let continues = self.stream.is_some();
        let steps = deferred.iter().copied().map(without_params).chain([last]).enumerate().map(|(index, stmt)| {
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
            return Err(if index < deferred.len() { fence::control_error(failure.message) } else { failure.into() });
        }
        let done = result.step_results.get_mut(deferred.len()).and_then(Option::take);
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
    Statement { sql, args: Vec::new(), want_rows: false }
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
