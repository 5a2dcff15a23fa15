//! Finds the character encoding of a response, and decodes its body without losing anything.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// How far into a document its declaration is looked for. HTML asks for 1,024 bytes, which many pages exceed.
const MAX_HEAD_BYTES: usize = 16 * 1024;

/// A parsed `Content-Type` header.
pub(super) struct ContentType {
    media_type: String,
    charset: Option<&'static Encoding>,
}

impl ContentType {
    pub(super) fn of(header: &str) -> Self {
        let header = header.to_ascii_lowercase();
        let (media_type, parameters) = header.split_once(';').unwrap_or((&header, ""));
        Self { media_type: media_type.trim().to_owned(), charset: named_by(parameters, "charset") }
    }

    pub(super) fn is_json(&self) -> bool {
        self.media_type.ends_with("json")
    }

    pub(super) fn is_text(&self) -> bool {
        let endings = ["json", "xml", "javascript", "yaml", "urlencoded"];
        self.media_type.starts_with("text/") || endings.iter().any(|ending| self.media_type.ends_with(ending))
    }

    pub(super) fn is_binary(&self) -> bool {
        !self.is_text() && !self.media_type.is_empty() && self.charset.is_none()
    }
}

/// Gives the body as text, or `None` if no encoding fits it.
pub(super) fn decode<'a>(label: &ContentType, body: &'a [u8]) -> Option<Cow<'a, str>> {
    let read = |encoding: &'static Encoding, bytes: &'a [u8]| {
        let text = encoding.decode_without_bom_handling_and_without_replacement(bytes)?;
        (label.is_text() || !text.contains('\0')).then_some(text)
    };
    match (Encoding::for_bom(body), body) {
        // This is UTF-32, whose mark begins like that of UTF-16.
        (_, [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..]) => return None,
        (Some((encoding, mark)), _) => return read(encoding, &body[mark..]),
        (_, [b'\t'..=b'~', 0, b'\t'..=b'~', 0, ..]) => return read(UTF_16LE, body),
        (_, [0, b'\t'..=b'~', 0, b'\t'..=b'~', ..]) => return read(UTF_16BE, body),
        _ => {}
    }
    if let Some(text) = label.charset.and_then(|charset| read(charset, body)) {
        return Some(text);
    }
    // A document that was converted to UTF-8 often keeps its old declaration, and other text is hardly ever valid
    // UTF-8 by chance.
    let declared = declared_in(label, body);
    let order = if body.is_ascii() { [declared, Some(UTF_8)] } else { [Some(UTF_8), declared] };
    if let Some(text) = order.into_iter().flatten().find_map(|encoding| read(encoding, body)) {
        return Some(text);
    }
    // A guess would change what JSON means, and would garble text that is merely damaged.
    let is_damaged = [label.charset, declared].into_iter().flatten().any(|encoding| encoding != UTF_8)
        || body.utf8_chunks().any(|chunk| !chunk.valid().is_ascii());
    if !label.is_text() || label.is_json() || is_damaged {
        return None;
    }
    eprintln!("The response is not UTF-8 and names no other encoding, so it was read as Windows-1252.");
    read(WINDOWS_1252, body)
}

/// The encoding that an XML declaration or an HTML `meta` element names.
fn declared_in(label: &ContentType, body: &[u8]) -> Option<&'static Encoding> {
    let head = String::from_utf8_lossy(&body[..body.len().min(MAX_HEAD_BYTES)]).to_ascii_lowercase();
    let in_tag = |rest: &str, attribute| named_by(rest.split('>').next()?, attribute);
    let of_xml = head.trim_start().strip_prefix("<?xml").and_then(|rest| in_tag(rest, "encoding"));
    let of_html = || {
        let is_html = label.media_type.contains("html") || head.trim_start().starts_with('<');
        let comments = head.split("<!--").enumerate();
        let visible =
            comments.filter_map(|(at, part)| if at == 0 { Some(part) } else { Some(part.split_once("-->")?.1) });
        let mut elements = visible.flat_map(|part| part.split("<meta").skip(1));
        is_html.then(|| elements.find_map(|rest| in_tag(rest, "charset"))).flatten()
    };
    // The declaration was just read as single bytes, so it cannot be right about UTF-16.
    of_xml.or_else(of_html).map(Encoding::output_encoding)
}

/// The encoding that follows `name=` in a header or a tag, with or without quotes.
fn named_by(text: &str, name: &str) -> Option<&'static Encoding> {
    let value = text.split(name).skip(1).find_map(|rest| rest.trim_start().strip_prefix('='))?;
    let is_separator = |c: char| c.is_ascii_whitespace() || "\"';,/?".contains(c);
    Encoding::for_label_no_replacement(value.split(is_separator).find(|part| !part.is_empty())?.as_bytes())
}
