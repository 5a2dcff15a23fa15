//! The HTML of Telegram, read together with what people write out of habit, such as `<br>` and `&nbsp;`.

use super::{Piece, Rich, Style};

/// The deepest nesting of tags. No message nests deeper on purpose.
const MAX_DEPTH: usize = 16;
/// The length of the longest entity, `&#x10FFFF;`.
const MAX_ENTITY_BYTES: usize = 10;

pub(super) fn read(source: &str) -> Rich {
    let (mut text, mut spans, mut rest) = (String::new(), Vec::new(), source);
    let mut open: Vec<(String, usize, Style)> = Vec::new();
    while let Some(at) = rest.find('<') {
        unescape(&rest[..at], &mut text);
        rest = &rest[at + 1..];
        let Some((tag, after)) =
            rest.find(['<', '>']).and_then(|end| Some((&rest[..end], rest[end..].strip_prefix('>')?)))
        else {
            text.push('<');
            continue;
        };
        let (closing, tag) = tag.strip_prefix('/').map_or((false, tag), |tag| (true, tag));
        let (name, attributes) = tag.split_once(|c: char| c.is_whitespace() || c == '/').unwrap_or((tag, ""));
        let name = name.to_ascii_lowercase();
        match (name.as_str(), closing, style(&name, attributes)) {
            ("br", ..) => text.push('\n'),
            ("p", true, _) if !after.trim().is_empty() => text.push_str("\n\n"),
            (_, true, _) if let Some(depth) = open.iter().rposition(|(opened, ..)| *opened == name) => {
                spans.extend(open.drain(depth..).rev().map(|(_, start, style)| (start..text.len(), style)));
            }
            ("code", false, _) if let Some((_, _, Style::Pre(language))) = open.last_mut() => {
                let class = attribute(attributes, "class").unwrap_or_default();
                *language = class.strip_prefix("language-").unwrap_or_default().to_owned();
            }
            (_, false, Some(style)) if open.len() < MAX_DEPTH => open.push((name, text.len(), style)),
            // These tags are dropped, and their content is kept.
            ("p" | "a" | "span" | "tg-emoji" | "tg-time", ..) | (.., Some(_)) => {}
            _ => {
                text.push('<');
                continue;
            }
        }
        rest = after;
    }
    unescape(rest, &mut text);
    spans.extend(open.into_iter().rev().map(|(_, start, style)| (start..text.len(), style)));
    Rich::new(text, spans)
}

fn style(name: &str, attributes: &str) -> Option<Style> {
    Some(match name {
        "b" | "strong" => Style::Bold,
        "i" | "em" => Style::Italic,
        "u" | "ins" => Style::Underline,
        "s" | "strike" | "del" => Style::Strike,
        "tg-spoiler" => Style::Spoiler,
        "span" if attributes.contains("tg-spoiler") => Style::Spoiler,
        "code" => Style::Code,
        "pre" => Style::Pre(String::new()),
        "a" => Style::Link(attribute(attributes, "href")?),
        "blockquote" => Style::Quote { expandable: attributes.contains("expandable") },
        _ => return None,
    })
}

fn attribute(attributes: &str, name: &str) -> Option<String> {
    let rest = attributes.split_once(name)?.1.trim_start().strip_prefix('=')?.trim_start();
    let written = match rest.chars().next()? {
        quote @ ('"' | '\'') => rest[1..].split(quote).next(),
        _ => rest.split_whitespace().next(),
    };
    let mut value = String::new();
    unescape(written?, &mut value);
    Some(value)
}

fn unescape(source: &str, text: &mut String) {
    let mut stretches = source.split('&');
    text.extend(stretches.next());
    for stretch in stretches {
        let named = stretch.split_once(';').filter(|(name, _)| name.len() < MAX_ENTITY_BYTES);
        let (character, rest) = named.and_then(|(name, rest)| Some((entity(name)?, rest))).unwrap_or(('&', stretch));
        text.push(character);
        text.push_str(rest);
    }
}

fn entity(name: &str) -> Option<char> {
    let named = [("amp", '&'), ("lt", '<'), ("gt", '>'), ("quot", '"'), ("apos", '\''), ("nbsp", '\u{a0}')];
    let Some(number) = name.strip_prefix('#') else {
        return named.into_iter().find(|(known, _)| *known == name).map(|(_, character)| character);
    };
    let code = number.strip_prefix(['x', 'X']).map_or_else(|| number.parse(), |hex| u32::from_str_radix(hex, 16));
    char::from_u32(code.ok()?)
}

pub(super) fn escape(text: &str) -> String {
    escape_text(text).replace('"', "&quot;")
}

fn escape_text(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

/// Writes formatted text for Telegram's `HTML` mode.
pub fn write(rich: &Rich) -> String {
    let spell = |piece| match piece {
        Piece::Text { text, .. } => escape_text(text),
        Piece::Open(Style::Link(url)) => format!("<a href=\"{}\">", escape(url)),
        Piece::Open(Style::Quote { expandable: true }) => "<blockquote expandable>".to_owned(),
        Piece::Open(Style::Pre(language)) if !language.is_empty() => {
            format!("<pre><code class=\"language-{}\">", escape(language))
        }
        Piece::Close(Style::Pre(language)) if !language.is_empty() => "</code></pre>".to_owned(),
        Piece::Open(style) => format!("<{}>", tag(style)),
        Piece::Close(style) => format!("</{}>", tag(style)),
    };
    rich.pieces().into_iter().map(spell).collect()
}

fn tag(style: &Style) -> &'static str {
    match style {
        Style::Bold => "b",
        Style::Italic => "i",
        Style::Underline => "u",
        Style::Strike => "s",
        Style::Spoiler => "tg-spoiler",
        Style::Code => "code",
        Style::Pre(_) => "pre",
        Style::Link(_) => "a",
        Style::Quote { .. } => "blockquote",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whatever_is_written_becomes_html_that_telegram_takes() {
        for (source, expected) in [
            ("Hello, <b>&lt;i&gt;O&#39;Neil &amp; co</b>!", "Hello, <b>&lt;i&gt;O'Neil &amp; co</b>!"),
            ("1 < 2 & 3 > 2 &bogus; <h1>x</h1>", "1 &lt; 2 &amp; 3 &gt; 2 &amp;bogus; &lt;h1&gt;x&lt;/h1&gt;"),
            ("<p>a<br/>b</p><p><STRONG>c</p>", "a\nb\n\n<b>c</b>"),
            ("<b><i>a</b>b</i>", "<b><i>a</i></b>b"),
            ("<a href='https://x.test/?a=1&amp;b=\"'>x</a>", "<a href=\"https://x.test/?a=1&amp;b=&quot;\">x</a>"),
            (
                "<pre><code class=\"language-rs\"><b>x</b></code></pre>",
                "<pre><code class=\"language-rs\">x</code></pre>",
            ),
            ("<span class=\"tg-spoiler\">a</span><span>b</span>", "<tg-spoiler>a</tg-spoiler>b"),
        ] {
            assert_eq!(write(&read(source)), expected);
        }
    }
}
