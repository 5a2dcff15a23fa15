//! Removes credentials from a call's request and responses before they are shown or logged.

use runnel_types::replies::Response;
use runnel_types::{Code, Fault};
use serde_json::{Map, Value, json};

use super::{Outcome, Spec};

const REDACTED: &str = "[redacted]";
/// The most bytes of a body that are kept, which is enough to see what went wrong.
const SNIPPET_BYTES: usize = 1024;
/// Text beyond this is not searched for credentials, since none of it can end up in a snippet.
const SEARCHED_BYTES: usize = 64 << 10;
/// The most headers that are kept from one response.
const MAX_HEADERS: usize = 50;
/// Shorter credentials are not redacted, because they occur in ordinary text by chance.
const MIN_CREDENTIAL_BYTES: usize = 6;

/// Whether a header or a query parameter of this name is likely to hold a credential.
fn is_credential(name: &str) -> bool {
    const WORDS: [&str; 9] =
        ["auth", "cookie", "credential", "key", "passw", "secret", "session", "signature", "token"];
    let name = name.to_ascii_lowercase();
    name == "sig" || (name != "idempotency-key" && WORDS.iter().any(|word| name.contains(word)))
}

pub(super) fn snippet(text: &str) -> &str {
    &text[..text.floor_char_boundary(SNIPPET_BYTES)]
}

/// Converts headers to an object, joining the values of a repeated name.
pub(super) fn header_object(headers: impl IntoIterator<Item = (String, String)>) -> Value {
    let mut object = Map::new();
    for (name, value) in headers {
        match object.get_mut(&name) {
            Some(Value::String(first)) => *first = format!("{first}, {value}"),
            _ => drop(object.insert(name, value.into())),
        }
    }
    object.into()
}

/// Returns the URL with its credentials redacted, and the credentials that were removed.
fn redact_url(url: &str) -> (String, Vec<&str>) {
    let (base, query) = url.split_once('?').map_or((url, None), |(base, query)| (base, Some(query)));
    let (scheme, rest) = base.split_once("//").unwrap_or(("", base));
    let mut credentials = Vec::new();
    let mut redacted = match rest.split('/').next().and_then(|authority| authority.rsplit_once('@')) {
        Some((user, _)) => {
            credentials.extend(user.rsplit(':').next());
            format!("{scheme}//{REDACTED}{}", &rest[user.len()..])
        }
        None => base.to_owned(),
    };
    for (index, pair) in query.into_iter().flat_map(|query| query.split('&')).enumerate() {
        redacted.push(if index == 0 { '?' } else { '&' });
        match pair.split_once('=').filter(|(name, _)| is_credential(name)) {
            Some((name, value)) => {
                credentials.push(value);
                redacted.extend([name, "=", REDACTED]);
            }
            None => redacted.push_str(pair),
        }
    }
    (redacted, credentials)
}

impl Spec {
    /// Replaces each placeholder with the `{{ secrets.NAME }}` reference that it stands for.
    pub(super) fn with_references(&self, text: &str) -> String {
        let name = |text: String, (name, placeholder): &(String, String)| {
            text.replace(placeholder, &format!("{{{{ secrets.{name} }}}}"))
        };
        self.secrets.iter().fold(text.to_owned(), name)
    }

    /// Returns the request without its credentials. Unless `whole_body` is set, only the start of the body is included.
    pub(super) fn redacted_request(&self, whole_body: bool) -> Value {
        let request = &self.request;
        let header = |(name, value): &(String, String)| {
            (name.clone(), if is_credential(name) { REDACTED.into() } else { self.with_references(value) })
        };
        let body = request.body.as_deref().map(|body| self.with_references(body));
        json!({
            "method": request.method,
            "url": self.with_references(&redact_url(&request.url).0),
            "headers": header_object(request.headers.iter().map(header)),
            "body": body.as_deref().map(|body| if whole_body { body } else { snippet(body) }),
        })
    }

    /// Builds the log's record of an attempt. A server may echo the request's credentials, so they are redacted.
    pub fn outcome(&self, result: &Result<Response, Fault>, latency_ms: u64) -> Outcome {
        let headers = self.request.headers.iter().filter(|(name, _)| is_credential(name));
        // Taking only the last word of the value leaves out a scheme such as `Bearer`.
        let mut credentials: Vec<_> = headers.filter_map(|(_, value)| value.rsplit(' ').next()).collect();
        credentials.extend(redact_url(&self.request.url).1);
        credentials.retain(|credential| credential.len() >= MIN_CREDENTIAL_BYTES);
        let clean = |text: &str| {
            let text = self.with_references(&text[..text.floor_char_boundary(SEARCHED_BYTES)]);
            snippet(&credentials.iter().fold(text, |text, credential| text.replace(credential, REDACTED))).to_owned()
        };
        let response = match result {
            Ok(response) => response,
            Err(fault) => {
                let error = Some(Fault { message: clean(&fault.message), ..fault.clone() });
                return Outcome { latency_ms, error, ..Outcome::default() };
            }
        };
        let header = |(name, value): &(String, String)| {
            (name.clone(), if is_credential(name) { REDACTED.into() } else { clean(value) })
        };
        let status = response.status;
        Outcome {
            latency_ms,
            status: Some(status),
            headers: response.headers.iter().take(MAX_HEADERS).map(header).collect(),
            body: clean(&String::from_utf8_lossy(&response.body[..response.body.len().min(SEARCHED_BYTES)])),
            error: (!(200..300).contains(&status)).then(|| {
                Fault::new(Code::HTTP_STATUS, format!("the server answered with status {status}"))
                    .with_details(json!({ "status": status }))
            }),
        }
    }
}
