//! Removes the values of secrets from responses and error messages.

use std::ops::Range;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD_NO_PAD, BASE64_URL_SAFE_NO_PAD, Engine};
use memchr::memmem;
use runnel_types::{Code, Fault, KIB};
use url::Url;

use super::Secret;
use super::escapes::Escaping;
use crate::egress::response_too_large;
use crate::{Response, host_matches};

/// If a secret may not be sent to a host, that host's responses are searched for it only if it is at least this long.
/// Otherwise the host could list guesses, and the node would see which of them was replaced.
const UNGUESSABLE_BYTES: usize = 16;
/// Shorter Base64 or hex forms of a secret are not searched for, because they would also occur by chance.
const MIN_ENCODED_BYTES: usize = 8;
/// Larger bodies are searched off the async threads.
const INLINE_BYTES: usize = 64 * KIB;

/// Replaces the values of secrets with their placeholders.
pub(crate) struct Scrubber {
    /// Each byte string to search for, with the text that replaces it.
    needles: Vec<(Vec<u8>, Arc<str>)>,
    secret_was_sent: bool,
}

impl Scrubber {
    pub(super) fn new(secrets: &[Secret], url: &Url) -> Self {
        let mut scrubber = Self { needles: Vec::new(), secret_was_sent: false };
        for secret in secrets {
            let Some(value) = secret.value.as_ref().map(|value| value.expose()) else { continue };
            if value.len() >= UNGUESSABLE_BYTES || host_matches(&secret.hosts, url) {
                scrubber.add(value.as_bytes(), &secret.placeholder);
                // Servers trim the values of headers.
                scrubber.add(value.trim().as_bytes(), &secret.placeholder);
                // A node decodes a response in UTF-16, so the value must not pass in that form either.
                if let Some((value, placeholder)) = in_utf16(value.trim()).zip(in_utf16(&secret.placeholder)) {
                    scrubber.add(value.as_bytes(), &placeholder);
                }
                for encoded in encodings(value.as_bytes()).filter(|encoded| encoded.len() >= MIN_ENCODED_BYTES) {
                    scrubber.add(encoded.as_bytes(), &secret.placeholder);
                }
            }
        }
        scrubber
    }

    pub(super) fn add(&mut self, needle: &[u8], replacement: &str) {
        if !needle.is_empty() && self.needles.iter().all(|(known, _)| known != needle) {
            self.needles.push((needle.to_vec(), replacement.into()));
        }
    }

    /// Records that the request carries a secret, so that a response that cannot be searched is refused.
    pub(super) fn mark_secret_sent(&mut self) {
        self.secret_was_sent = true;
    }

    pub(crate) async fn response(self, response: Response, limit: usize) -> Result<Response, Fault> {
        if self.needles.is_empty() {
            return Ok(response);
        }
        if response.body.len() + response.headers.iter().map(|(_, value)| value.len()).sum::<usize>() <= INLINE_BYTES {
            return self.clean(response, limit);
        }
        tokio::task::spawn_blocking(move || self.clean(response, limit))
            .await
            .unwrap_or_else(|_| Err(Fault::new(Code::UNAVAILABLE, "the response could not be checked for secrets")))
    }

    /// Scrubs an error's message. Its details need no scrubbing, because the guard puts only the host in them.
    pub(crate) fn fault(&self, fault: Fault) -> Fault {
        Fault { message: self.text(fault.message, usize::MAX).unwrap_or_default(), ..fault }
    }

    fn clean(&self, Response { status, headers, body }: Response, limit: usize) -> Result<Response, Fault> {
        let is_compressed = |(name, value): &(String, String)| {
            name == "content-encoding" && ["br", "zstd", "deflate", "gzip"].iter().any(|coding| value.contains(coding))
        };
        if self.secret_was_sent && !body.is_empty() && headers.iter().any(is_compressed) {
            let message =
                "the response is compressed in a way that was not asked for, so it cannot be checked for secrets";
            return Err(Fault::new(Code::HTTP_INVALID_RESPONSE, message));
        }
        let original_length = body.len();
        let body = self.bytes(body, limit)?;
        let mut remaining = limit;
        let headers = headers.into_iter().map(|(name, value)| {
            let is_outdated = name == "content-length" && original_length > 0;
            let value = if is_outdated { body.len().to_string() } else { self.text(value, remaining)? };
            remaining = remaining.saturating_sub(value.len());
            Ok((name, value))
        });
        Ok(Response { status, headers: headers.collect::<Result<_, Fault>>()?, body })
    }

    fn text(&self, text: String, limit: usize) -> Result<String, Fault> {
        Ok(String::from_utf8_lossy(&self.bytes(text.into(), limit)?).into_owned())
    }

    fn bytes(&self, text: Vec<u8>, limit: usize) -> Result<Vec<u8>, Fault> {
        let mut found = self.find(&text, limit)?;
        for escaping in Escaping::ALL.into_iter().filter(|escaping| escaping.occurs_in(&text)) {
            found.extend(self.find_escaped(&text, escaping, limit)?);
        }
        if found.is_empty() {
            return Ok(text);
        }
        found.sort_unstable_by_key(|(range, _)| (range.start, std::cmp::Reverse(range.end)));
        let (mut clean, mut copied) = (Vec::with_capacity(text.len()), 0);
        for (range, replacement) in found {
            // One replacement covers all the matches that overlap it.
            if range.start >= copied {
                clean.extend_from_slice(&text[copied..range.start]);
                clean.extend_from_slice(replacement.as_bytes());
            }
            copied = copied.max(range.end);
        }
        clean.extend_from_slice(&text[copied..]);
        if clean.len() > limit { Err(response_too_large(limit)) } else { Ok(clean) }
    }

    fn find(&self, text: &[u8], limit: usize) -> Result<Vec<(Range<usize>, &str)>, Fault> {
        let (mut found, mut remaining) = (Vec::new(), limit);
        for (needle, replacement) in &self.needles {
            for start in memmem::find_iter(text, needle) {
                // A placeholder can be many times longer than the value that it replaces.
                remaining = remaining.checked_sub(replacement.len()).ok_or_else(|| response_too_large(limit))?;
                found.push((start..start + needle.len(), &**replacement));
            }
        }
        Ok(found)
    }

    fn find_escaped(&self, text: &[u8], escaping: Escaping, limit: usize) -> Result<Vec<(Range<usize>, &str)>, Fault> {
        let mut plain = Vec::with_capacity(text.len());
        escaping.unescape(text, |byte, _| plain.push(byte));
        let mut found = self.find(&plain, limit)?;
        if !found.is_empty() {
            let mut starts = Vec::with_capacity(plain.len() + 1);
            escaping.unescape(text, |_, start| starts.push(start));
            starts.push(text.len());
            for (range, _) in &mut found {
                *range = starts[range.start]..starts[range.end];
            }
        }
        Ok(found)
    }
}

/// Returns ASCII text with a zero byte between its characters, which is how it appears in UTF-16 of either byte order.
fn in_utf16(text: &str) -> Option<String> {
    text.is_ascii().then(|| text.chars().flat_map(|character| ['\0', character]).skip(1).collect())
}

/// Returns the encoded forms of a value to search for: hex, Base64, and the part of its Base64 that does not depend on
/// the surrounding bytes, for each of the three alignments that the value can have in a longer text.
fn encodings(value: &[u8]) -> impl Iterator<Item = String> {
    let base64 = [BASE64_STANDARD_NO_PAD, BASE64_URL_SAFE_NO_PAD].into_iter().flat_map(move |alphabet| {
        let within = (0..3).map(|offset: usize| {
            let encoded = alphabet.encode([&[0; 2][..offset], value].concat());
            let own_characters = (offset * 8).div_ceil(6)..(offset + value.len()) * 8 / 6;
            encoded.get(own_characters).unwrap_or_default().to_owned()
        });
        within.chain([alphabet.encode(value)]).collect::<Vec<_>>()
    });
    base64.chain([hex::encode(value), hex::encode_upper(value)])
}
