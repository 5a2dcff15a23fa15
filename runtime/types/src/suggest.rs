//! Suggests what a misspelt name was meant to be.

/// Longer text is unlikely to be a misspelt name, and comparing it takes time quadratic in its length.
const MAX_NAME_BYTES: usize = 128;

/// The most choices that a hint lists. A longer list would not help the reader.
const MAX_LISTED: usize = 24;

/// Returns the candidate closest to `word`, if one is close enough for `word` to be a typing error.
pub fn did_you_mean<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    if word.len() > MAX_NAME_BYTES {
        return None;
    }
    let word = word.to_lowercase();
    let allowed = (word.chars().count() / 3).clamp(1, 3);
    candidates
        .into_iter()
        .filter(|candidate| candidate.len().abs_diff(word.len()) <= allowed * 4)
        .map(|candidate| (strsim::osa_distance(&word, &candidate.to_lowercase()), candidate))
        .filter(|(distance, _)| *distance <= allowed && *distance < word.chars().count())
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, candidate)| candidate)
}

/// Returns a hint for an unknown `word`: the closest candidate, or else all candidates if there are few.
pub fn hint<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<String> {
    let candidates: Vec<&str> = candidates.into_iter().collect();
    match did_you_mean(word, candidates.iter().copied()) {
        Some(close) => Some(format!("did you mean `{close}`?")),
        None if (1..=MAX_LISTED).contains(&candidates.len()) => Some(format!("expected {}", either(&candidates))),
        None => None,
    }
}

/// Formats names as a list in backticks, with `or` before the last.
pub fn either(names: &[&str]) -> String {
    match names {
        [] => "nothing".to_owned(),
        [only] => format!("`{only}`"),
        [most @ .., last] => format!("`{}` or `{last}`", most.join("`, `")),
    }
}
