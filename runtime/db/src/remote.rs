//! A database on a server, reached by Hrana over HTTP.
//!
//! libSQL's own client needs two round trips for a query and cannot make one statement depend on another. Here
//! `BEGIN` and savepoints travel with the next statement, and a stream is held only for the length of a transaction.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use reqwest::Url;
use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderValue};

use crate::hrana::{Answer, Batch, Condition, Pipeline, Reply, Request, Response, Statement, Step, WireValue};
use crate::http::{self, MAX_QUOTED_CHARS, REQUEST_TIMEOUT};
use crate::{BEGIN_WRITE, Error, Outcome, RELEASE, Result, Row, SAVEPOINT, Value, Want, fence};

/// Closing only frees the server's lock sooner than its own timeout would, so it is not worth a long wait.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

/// The server's side of an open transaction.
struct Stream {
    /// Works once.
    baton: String,
    endpoint: Url,
}

pub(super) struct Remote {
    endpoint: Url,
    headers: HeaderMap,
    stream: Option<Stream>,
    /// Statements of transaction control that wait for the next real one.
    deferred: Vec<&'static str>,
    /// A statement that must succeed at the start of each write transaction.
    check: Option<String>,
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
        Ok(Self { endpoint: pipeline_url(url)?, headers, stream: None, deferred: Vec::new(), check: None })
    }

    pub(super) fn in_transaction(&self) -> bool {
        self.stream.is_some() || !self.deferred.is_empty()
    }

    pub(super) fn begin(&mut self, sql: &'static str) {
        self.deferred = vec![sql];
    }

    pub(super) fn check_with(&mut self, sql: String) {
        self.check = Some(sql);
    }

    /// Has a statement run before the `BEGIN` that is not sent yet.
    pub(super) fn precede_with(&mut self, sql: &'static str) {
        self.deferred.insert(0, sql);
    }

    pub(super) fn defer(&mut self, sql: &'static str) {
        if sql == RELEASE && self.deferred.last() == Some(&SAVEPOINT) {
            self.deferred.pop();
        } else {
            self.deferred.push(sql);
        }
    }

    pub(super) fn run(&mut self, sql: &str, params: Vec<Value>, want: Want) -> Result<Outcome> {
        let args = params.into_iter().map(WireValue::from).collect();
        let stay_open = self.in_transaction();
        let outcome = self.batch(Statement { sql, args, want_rows: want != Want::Changes }, stay_open)?;
        match want {
            Want::Rows { max_bytes } if outcome.rows.iter().map(Row::size).sum::<usize>() > max_bytes => {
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
        self.batch(plain("COMMIT"), false).map(drop)
    }

    pub(super) fn script(&mut self, sql: &str) -> Result<()> {
        let stay_open = self.in_transaction();
        if stay_open {
            // A sequence takes no condition, so this sends what is deferred and proves that the transaction lives.
            self.batch(plain("SELECT 1"), true)?;
        }
        self.exchange(Request::Sequence { sql }, stay_open).map(drop)
    }

    /// Closes the stream, which rolls back. If the server does not hear of it, the stream expires to the same effect.
    pub(super) fn abandon(&mut self) {
        self.deferred.clear();
        if let Some(stream) = self.stream.take() {
            close(stream, self.headers.clone());
        }
    }

    /// Sends the deferred statements and then `last`, each on condition that the one before succeeded.
    fn batch(&mut self, last: Statement<'_>, stay_open: bool) -> Result<Outcome> {
        let mut deferred: Vec<&str> = std::mem::take(&mut self.deferred);
        let begins = deferred.iter().position(|sql| *sql == BEGIN_WRITE);
        let check = begins.and_then(|_| self.check.clone());
        if let (Some(index), Some(check)) = (begins, &check) {
            deferred.insert(index + 1, check);
        }
        let continues = self.stream.is_some();
        let steps = deferred.iter().copied().map(plain).chain([last]).enumerate().map(|(index, stmt)| {
            let condition = match index.checked_sub(1) {
                Some(step) => Some(Condition::Ok { step }),
                // A server that has aborted the transaction would run this statement and commit it on its own.
                None => continues.then(|| Condition::Not { cond: Box::new(Condition::IsAutocommit) }),
            };
            Step { condition, stmt }
        });
        let request = Request::Batch { batch: Batch { steps: steps.collect() } };
        // Without the deferred statements the savepoints are not what the caller believes, so the transaction ends.
        let escalate = |error| match error {
            Error::Statement(cause) if !deferred.is_empty() => Error::Unavailable(cause),
            other => other,
        };
        let Response::Batch { mut result } = self.exchange(request, stay_open).map_err(escalate)? else {
            return Err(Error::Unavailable("the server answered another request than it was sent".into()));
        };
        if let Some((index, failure)) = result.step_errors.into_iter().enumerate().find_map(|(i, e)| Some((i, e?))) {
            return Err(if index < deferred.len() { fence::explain(failure.message) } else { failure.into() });
        }
        let done = result.step_results.get_mut(deferred.len()).and_then(Option::take);
        let done = done.ok_or_else(|| Error::Unavailable("the server has aborted the transaction".into()))?;
        let decode = |row: Vec<WireValue>| row.into_iter().map(WireValue::decode).collect::<Result<_>>().map(Row::new);
        Ok(Outcome {
            rows: done.rows.into_iter().map(decode).collect::<Result<_>>()?,
            changed: done.affected_row_count,
        })
    }

    /// One round trip. It is never repeated, because a request whose reply was lost may have been carried out.
    fn exchange(&mut self, request: Request<'_>, stay_open: bool) -> Result<Response> {
        let (baton, endpoint) = match self.stream.take() {
            Some(Stream { baton, endpoint }) => (Some(baton), endpoint),
            None => (None, self.endpoint.clone()),
        };
        let requests = vec![request, if stay_open { Request::GetAutocommit } else { Request::Close }];
        let reply = post(&endpoint, self.headers.clone(), &Pipeline { baton, requests }, REQUEST_TIMEOUT)?;
        if let Some(baton) = reply.baton.filter(|_| stay_open) {
            let endpoint = reply.base_url.as_deref().map_or(Ok(endpoint), pipeline_url)?;
            self.stream = Some(Stream { baton, endpoint });
        }
        let mut answers = reply.results.into_iter();
        let answer = answers.next();
        if !matches!(answers.next(), Some(Answer::Ok { response: Response::GetAutocommit { is_autocommit: false } })) {
            self.abandon();
        }
        match answer {
            Some(Answer::Error { error }) => Err(error.into()),
            Some(Answer::Ok { response }) if self.stream.is_some() || !stay_open => Ok(response),
            _ => Err(Error::Unavailable("the server has aborted the transaction".into())),
        }
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        if let Some(stream) = self.stream.take() {
            // This may be an async thread, which must not block. Without a thread the stream expires by itself.
            let headers = self.headers.clone();
            std::thread::Builder::new().spawn(move || close(stream, headers)).ok();
        }
    }
}

fn plain(sql: &str) -> Statement<'_> {
    Statement { sql, args: Vec::new(), want_rows: false }
}

fn close(Stream { baton, endpoint }: Stream, headers: HeaderMap) {
    let pipeline = Pipeline { baton: Some(baton), requests: vec![Request::Close] };
    if let Err(error) = post(&endpoint, headers, &pipeline, CLOSE_TIMEOUT) {
        tracing::debug!(%error, "left a database stream to expire");
    }
}

fn post(endpoint: &Url, headers: HeaderMap, pipeline: &Pipeline<'_>, timeout: Duration) -> Result<Reply> {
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
