//! Fills in `{{ secrets.NAME }}` and `{{ env.NAME }}` in text that is not otherwise evaluated.

/// The secret or environment value that a pair of braces names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reference<'a> {
    /// A secret.
    Secret(&'a str),
    /// A value of the tenant's environment.
    Env(&'a str),
}

/// Replaces each reference for which `value` returns text. Everything else, including other braces, is left as it is.
/// The inserted text is not searched for references.
pub fn fill_references<E>(
    text: &str,
    mut value: impl FnMut(Reference<'_>) -> Result<Option<String>, E>,
) -> Result<String, E> {
    let (mut filled, mut rest) = (String::with_capacity(text.len()), text);
    while let Some(start) = rest.find("{{") {
        filled.push_str(&rest[..start]);
        let found = match reference(&rest[start + 2..]) {
            Some((reference, after)) => value(reference)?.map(|value| (value, after)),
            None => None,
        };
        let (value, after) = found.unwrap_or_else(|| ("{".to_owned(), &rest[start + 1..]));
        filled.push_str(&value);
        rest = after;
    }
    Ok(filled + rest)
}

/// Parses the text after `{{` as a reference, and returns it with the text that follows its closing braces.
fn reference(text: &str) -> Option<(Reference<'_>, &str)> {
    let text = text.trim_start();
    let secret = text.strip_prefix("secrets.");
    let text = secret.or_else(|| text.strip_prefix("env."))?;
    let (name, rest) = text.split_at(text.find(|c: char| !c.is_ascii_alphanumeric() && c != '_')?);
    let reference = if secret.is_some() { Reference::Secret(name) } else { Reference::Env(name) };
    Some((reference, rest.trim_start().strip_prefix("}}")?)).filter(|_| !name.is_empty())
}
