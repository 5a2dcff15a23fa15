//! Finds the characters that break a file without showing, because they are invisible or look like others.
//!
//! Text that was copied from a web page or a word processor often has them. They are fine within values, so only keys,
//! indentation and the signs around keys are looked at.

use super::{Content, Item, Span};

/// Letters of the Cyrillic and Greek alphabets, each followed by the Latin letter that it looks like.
const LETTERS: &str = "аaеeоoрpсcуyхxіiјjѕsԁdһhАAВBЕEКKМMНHОOРPСCТTХXІIοoνvΑAΒBΕEΗHΙIΚKΜMΝNΟOΡPΤTΧXΥYΖZ";

/// The most that are reported for a file. One paste puts them on every line.
const MAX_FOUND: usize = 50;

/// One such character.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Confusable {
    pub span: Span,
    /// The span of the key or the word that has it.
    pub within: Span,
    character: char,
    /// Whether it is in a key or an indentation. Elsewhere it is mentioned only if its word has a mistake anyway.
    pub changes_structure: bool,
}

/// Returns what a character looks like, which is nothing if it is invisible, and its name.
fn appearance(character: char) -> Option<(Option<char>, &'static str)> {
    Some(match character {
        _ if character.is_ascii() => return None,
        '\u{a0}' | '\u{2007}' | '\u{202f}' => (Some(' '), "a no-break space"),
        _ if character.is_whitespace() => (Some(' '), "a special space"),
        '\u{200b}' | '\u{feff}' => (None, "a zero-width space"),
        '\u{ad}' => (None, "a soft hyphen"),
        '\u{61c}' | '\u{180e}' | '\u{200c}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' => {
            (None, "an invisible character")
        }
        '\u{2010}'..='\u{2015}' | '\u{2212}' => (Some('-'), "a typographic dash"),
        '\u{2018}' | '\u{2019}' => (Some('\''), "a typographic quote"),
        '\u{201c}' | '\u{201d}' => (Some('"'), "a typographic quote"),
        '\u{ff01}'..='\u{ff5e}' => (char::from_u32(u32::from(character) - 0xfee0), "a full-width character"),
        _ => (Some(LETTERS.split_once(character)?.1.chars().next()?), "a Cyrillic or Greek letter"),
    })
}

impl Confusable {
    pub fn message(&self) -> String {
        let (looks_like, name) = appearance(self.character).unwrap_or((None, "an unusual character"));
        let code = u32::from(self.character);
        match looks_like {
            None => format!("there is {name} (U+{code:04X}) here"),
            Some(' ') => format!("there is {name} (U+{code:04X}) here, which YAML does not read as a space"),
            Some(plain) => format!("there is {name} (U+{code:04X}) here, which only looks like `{plain}`"),
        }
    }

    pub fn help(&self) -> String {
        match appearance(self.character).and_then(|(looks_like, _)| looks_like) {
            None => "delete it, or type this line again".to_owned(),
            Some(' ') => "replace it with an ordinary space".to_owned(),
            Some(plain) => format!("replace it with `{plain}`"),
        }
    }

    /// Returns the first such character in `part`, which starts at `offset` in the file.
    fn first_in(part: &str, offset: usize, changes_structure: bool) -> Option<Self> {
        let (at, character) = part.char_indices().find(|(_, c)| appearance(*c).is_some())?;
        let span = Span { start: offset + at, end: offset + at + character.len_utf8() };
        Some(Self { span, within: Span { start: offset, end: offset + part.len() }, character, changes_structure })
    }
}

/// Returns the text as it looks.
fn as_seen(text: &str) -> String {
    text.chars().filter_map(|c| appearance(c).map_or(Some(c), |(looks_like, _)| looks_like)).collect()
}

/// Returns whether the text only looks like ASCII. A word that is wholly in another alphabet does not count.
fn imitates_ascii(text: &str) -> bool {
    !text.is_ascii() && text.contains(|c: char| c.is_ascii_alphanumeric()) && as_seen(text).is_ascii()
}

/// Returns the start of a line as far as YAML reads it as structure: indentation, dashes, and a key with its colon and
/// the space after that.
fn structure_of(line: &str) -> &str {
    let seen = |c: char| appearance(c).map_or(Some(c), |(looks_like, _)| looks_like);
    let is_blank = |c: char| seen(c).is_none_or(|c| c == ' ');
    let mut rest = line.trim_start_matches(is_blank);
    while let Some(item) = rest.strip_prefix(|c| seen(c) == Some('-')).filter(|item| item.starts_with(is_blank)) {
        rest = item.trim_start_matches(is_blank);
    }
    let is_in_key = |c: char| seen(c).is_none_or(|c| c.is_ascii_alphanumeric() || "_-.\"'".contains(c));
    let after_key = rest.trim_start_matches(is_in_key).trim_start_matches(is_blank);
    if let Some(value) = after_key.strip_prefix(|c| seen(c) == Some(':')) {
        // Once a colon has its ordinary space, what follows belongs to the value.
        rest = if value.starts_with(' ') { value } else { value.trim_start_matches(is_blank) };
    }
    &line[..line.len() - rest.len()]
}

/// Searches a file that does not parse. It returns nothing unless `parses_further` holds for the text without them.
pub(super) fn in_lines(text: &str, parses_further: impl FnOnce(&str) -> bool) -> Vec<Confusable> {
    let (mut found, mut mended, mut offset) = (Vec::new(), String::with_capacity(text.len()), 0);
    // The indentation of the line that opened a block of text, while its lines are being skipped.
    let mut block = None;
    for line in text.split_inclusive('\n') {
        let indentation = line.len() - line.trim_start_matches(' ').len();
        block = block.filter(|opened| indentation > *opened || line.trim().is_empty());
        let structure = if block.is_some() { "" } else { structure_of(line) };
        let rest = &line[structure.len()..];
        if block.is_none() && matches!(rest.trim(), "|" | "|-" | "|+" | ">" | ">-" | ">+") {
            block = Some(
                indentation + line[indentation..].len() - line[indentation..].trim_start_matches(['-', ' ']).len(),
            );
        }
        match Confusable::first_in(structure, offset, true) {
            Some(confusable) if imitates_ascii(structure) || !structure.contains(char::is_alphabetic) => {
                found.push(confusable);
                // A full-width colon is written without a space after it.
                mended.extend([&as_seen(&structure.replace('：', ": ")), rest]);
            }
            _ => mended.push_str(line),
        }
        offset += line.len();
    }
    found.truncate(MAX_FOUND);
    if !found.is_empty() && parses_further(&mended) { found } else { Vec::new() }
}

/// Searches a file that has been parsed.
pub(crate) fn confusables(root: &Item, text: &str) -> Vec<Confusable> {
    let mut found = Vec::new();
    if !text.is_ascii() {
        search(root, text, &mut found);
    }
    found.sort_by_key(|confusable| (!confusable.changes_structure, confusable.span.start));
    found.truncate(MAX_FOUND);
    found
}

fn is_typographic(character: char) -> bool {
    matches!(appearance(character), Some((Some('-' | '\''), _)))
}

fn search(item: &Item, text: &str, found: &mut Vec<Confusable>) {
    let source = |span: Span| text.get(span.start..span.end).unwrap_or_default();
    match &item.content {
        Content::List(items) => items.iter().for_each(|item| search(item, text, found)),
        Content::Map(entries) => {
            for entry in entries {
                let key = source(entry.key_span);
                if imitates_ascii(key) {
                    // A key of the user's own data may be quoted, or have a dash or an apostrophe within it.
                    let is_meant =
                        key.starts_with(['"', '\'']) || key.trim_start_matches(is_typographic).contains(is_typographic);
                    found.extend(Confusable::first_in(key, entry.key_span.start, !is_meant));
                }
                search(&entry.value, text, found);
            }
        }
        Content::Scalar(_) | Content::Invalid => {
            let written = source(item.span);
            // A key or a dash without a proper space after it turns its whole line into text.
            let starts_line = || text[..item.span.start].trim_end_matches([' ', '-']).ends_with('\n');
            let is_block = || text[..item.span.start].trim_end().trim_end_matches(['-', '+']).ends_with(['|', '>']);
            let structure = structure_of(written);
            if imitates_ascii(structure) && !written.starts_with(['"', '\'']) && starts_line() && !is_block() {
                found.extend(Confusable::first_in(structure, item.span.start, true));
            } else if imitates_ascii(written) {
                found.extend(Confusable::first_in(written, item.span.start, false));
            }
        }
    }
}
