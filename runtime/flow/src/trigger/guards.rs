//! Who may call a webhook: `verify`, `allowed_ips` and `cors`.

use std::net::IpAddr;

use ipnet::IpNet;
use runnel_types::{Code, excerpt};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::credential::{secret_name, secret_reference};
use crate::document::{Fields, Item, Report};

/// How a webhook's sender proves who it is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct VerifySpec {
    /// What is signed, and where the signature is.
    pub scheme: Scheme,
    /// The names of the secrets, any of which may have signed. There are two during a rotation.
    pub secrets: Vec<String>,
}

/// A way to sign a request.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Scheme {
    /// HMAC-SHA256 of the body.
    Hmac {
        /// The header that holds the signature, in lower case.
        header: String,
        /// How the signature is encoded.
        encoding: SignatureEncoding,
        /// The text that precedes the signature in the header.
        prefix: String,
    },
    /// The secret itself, for senders that cannot sign.
    Token {
        /// The header that holds the secret, in lower case.
        header: String,
        /// The text that precedes the secret in the header.
        prefix: String,
    },
    /// GitHub's signature scheme.
    Github,
    /// Stripe's signature scheme.
    Stripe,
    /// Slack's signature scheme.
    Slack,
    /// Shopify's signature scheme.
    Shopify,
    /// The Standard Webhooks scheme, which Svix also uses.
    Standard,
}

/// How a signature's bytes are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SignatureEncoding {
    /// The signature is hexadecimal, in either case.
    Hex,
    /// The signature is padded base64.
    Base64,
}

type SchemeReader = fn(&Fields<'_>, &mut Report) -> Scheme;

/// Each scheme's name, with its reader and the keys that only it takes.
const SCHEMES: [(&str, (SchemeReader, &[&str])); 7] = [
    ("hmac", (hmac, &["header", "encoding", "prefix"])),
    ("token", (token, &["header", "prefix"])),
    ("github", (|_, _| Scheme::Github, &[])),
    ("stripe", (|_, _| Scheme::Stripe, &[])),
    ("slack", (|_, _| Scheme::Slack, &[])),
    ("shopify", (|_, _| Scheme::Shopify, &[])),
    ("standard", (|_, _| Scheme::Standard, &[])),
];

impl VerifySpec {
    pub(super) fn to_json(&self) -> Value {
        let mut json = match &self.scheme {
            Scheme::Hmac { header, encoding, prefix } => {
                json!({ "scheme": "hmac", "header": header, "encoding": encoding, "prefix": prefix })
            }
            Scheme::Token { header, prefix } => json!({ "scheme": "token", "header": header, "prefix": prefix }),
            named => json!({ "scheme": named }),
        };
        json["secret"] = match &self.secrets[..] {
            [only] => secret_reference(only).into(),
            several => several.iter().map(|name| secret_reference(name)).collect(),
        };
        json
    }
}

pub(super) fn verify(item: &Item, report: &mut Report) -> Option<VerifySpec> {
    let fields = report.fields(item, "`verify`", &["scheme", "secret", "header", "encoding", "prefix"])?;
    let secrets = fields.require("secret", report).and_then(|item| secrets(item, report));
    let (read, keys) = fields.require("scheme", report).and_then(|item| report.choice(item, "`scheme`", &SCHEMES))?;
    for key in ["header", "encoding", "prefix"] {
        if let Some(entry) = fields.entry(key).filter(|_| !keys.contains(&key)) {
            let help = "remove it, or use `scheme: hmac`".to_owned();
            report.error_with_help(
                Code::UNKNOWN_KEY,
                entry.key_span,
                format!("this scheme has no `{key}`"),
                Some(help),
            );
        }
    }
    Some(VerifySpec { scheme: read(&fields, report), secrets: secrets? })
}

fn secrets(item: &Item, report: &mut Report) -> Option<Vec<String>> {
    let items = item.one_or_many();
    if !matches!(items.len(), 1 | 2) {
        report.error(Code::INVALID_VALUE, item.span, "`secret` is one secret, or a list of the old and the new one");
    }
    let names: Vec<_> = items.iter().map(|item| secret_name(item, "`secret`", report)).collect();
    names.into_iter().collect()
}

fn hmac(fields: &Fields<'_>, report: &mut Report) -> Scheme {
    let encodings = [("hex", SignatureEncoding::Hex), ("base64", SignatureEncoding::Base64)];
    let encoding = fields.get("encoding").and_then(|item| report.choice(item, "`encoding`", &encodings));
    Scheme::Hmac {
        header: header(fields, report).unwrap_or_else(|| "x-signature".into()),
        encoding: encoding.unwrap_or(SignatureEncoding::Hex),
        prefix: prefix(fields, report).unwrap_or_default(),
    }
}

fn token(fields: &Fields<'_>, report: &mut Report) -> Scheme {
    let header = header(fields, report).unwrap_or_else(|| "authorization".into());
    let usual = if header == "authorization" { "Bearer " } else { "" };
    Scheme::Token { prefix: prefix(fields, report).unwrap_or_else(|| usual.into()), header }
}

fn header(fields: &Fields<'_>, report: &mut Report) -> Option<String> {
    let item = fields.get("header")?;
    let name = report.text(item, "`header`")?;
    if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c)) {
        let message = format!("`{}` is not a header's name; use letters, digits and `-`", excerpt(name));
        report.error(Code::INVALID_VALUE, item.span, message);
    }
    Some(name.to_ascii_lowercase())
}

fn prefix(fields: &Fields<'_>, report: &mut Report) -> Option<String> {
    report.text(fields.get("prefix")?, "`prefix`").map(str::to_owned)
}

pub(super) fn allowed_ips(item: &Item, report: &mut Report) -> Vec<IpNet> {
    if item.is_null() || item.one_or_many().is_empty() {
        report.error(Code::INVALID_VALUE, item.span, "`allowed_ips` is empty; name an address, or leave the key out");
    }
    let mut networks = Vec::new();
    for (text, span) in report.texts(item, "`allowed_ips`") {
        match text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)) {
            Ok(network) => networks.push(network),
            Err(_) => {
                let help = "write an address, or a network such as 192.0.2.0/24".to_owned();
                let message = format!("`{}` is not an IP address", excerpt(text));
                report.error_with_help(Code::INVALID_VALUE, span, message, Some(help));
            }
        }
    }
    networks
}

/// The origins whose pages may call the webhook. `true` stands for `*`.
pub(super) fn cors(item: &Item, report: &mut Report) -> Vec<String> {
    if let Value::Bool(any) = item.to_json() {
        return any.then(|| "*".to_owned()).into_iter().collect();
    }
    let mut origins = Vec::new();
    for (text, span) in report.texts(item, "`cors`") {
        let origin = text.trim_end_matches('/').to_ascii_lowercase();
        let host = origin.strip_prefix("https://").or_else(|| origin.strip_prefix("http://")).unwrap_or_default();
        let is_host = !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || "-.:[]".contains(c));
        if origin != "*" && !is_host {
            let help = "write `true`, or origins such as https://example.com, without a path".to_owned();
            report.error_with_help(
                Code::INVALID_VALUE,
                span,
                format!("`{}` is not an origin", excerpt(text)),
                Some(help),
            );
        }
        origins.push(origin);
    }
    origins
}
