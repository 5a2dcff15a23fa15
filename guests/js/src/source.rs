//! The text of the user's module.

use std::path::Path;

use boa_engine::{Context, JsResult, Module, Source};

/// What stack traces call it.
pub const NAME: &str = "code";

/// Parses the module.
///
/// Boa 0.22 takes `export default async` for the start of a function declaration, and so refuses an async arrow
/// function there. That one form is rewritten, with every line and column left in its place.
pub fn parse(code: &str, context: &mut Context) -> JsResult<Module> {
    let mut attempt = |code: &str| Module::parse(Source::from_bytes(code).with_path(Path::new(NAME)), None, context);
    let is_misread = |parsed: &JsResult<Module>| {
        parsed.as_ref().is_err_and(|error| error.to_string().contains("in async function declaration"))
    };
    let parsed = attempt(code);
    if !is_misread(&parsed) {
        return parsed;
    }
    // A candidate inside a comment or a string mends nothing, and is passed over.
    let candidates = code.match_indices("export").filter_map(|(start, _)| without_export(code, start));
    candidates.map(|code| attempt(&code)).find(|parsed| !is_misread(parsed)).unwrap_or(parsed)
}

/// Turns an `export default async ...` at `start` into a constant that is exported at the end.
fn without_export(code: &str, start: usize) -> Option<String> {
    let (before, rest) = code.split_at(start);
    let rest = rest.strip_prefix("export")?;
    let (gap, rest) = rest.split_at(rest.len() - rest.trim_start().len());
    let rest = rest.strip_prefix("default").filter(|rest| rest.trim_start().starts_with("async"))?;
    Some(format!("{before}const {gap}$main$={rest}\n;export {{ $main$ as default }};"))
}

/// The line and column, counting from 1, at which a name is first used at or after `from`.
pub fn find_name(code: &str, name: &str, from: (u32, u32)) -> Option<(u32, u32)> {
    let is_word = |c: char| c.is_alphanumeric() || c == '_' || c == '$';
    let mut uses = code.lines().zip(1..).flat_map(|(text, line)| {
        let stands_alone = move |&(start, _): &(usize, &str)| {
            !text[..start].ends_with(|c| is_word(c) || c == '.') && !text[start + name.len()..].starts_with(is_word)
        };
        let is_comment = text.trim_start().starts_with("//");
        let found = text.match_indices(name).filter(stands_alone).filter(move |_| !is_comment);
        found.map(move |(start, _)| (line, text[..start].chars().count() as u32 + 1))
    });
    uses.find(|&position| position >= from)
}
