//! Parses and formats durations in the syntax of flow files and flags.

use std::time::Duration;

use crate::excerpt;

/// Units and their length in milliseconds, longest first.
const UNITS: [(&str, u64); 5] = [("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1_000), ("ms", 1)];

/// The longest duration is a hundred years, which keeps every sum of a time and a duration far from overflow.
const MAX_MILLISECONDS: f64 = 36_525.0 * 86_400_000.0;

/// The reason why a piece of text is not a valid duration.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DurationError {
    /// The text is not a sequence of numbers with units.
    #[error("`{0}` is not a duration; write a number and a unit, as in 500ms, 30s, 5m, 2h or 3d")]
    Malformed(String),
    /// The duration is longer than a hundred years.
    #[error("`{0}` is longer than 100 years")]
    TooLong(String),
}

/// Reads `500ms`, `30s`, `5m`, `2h` or `3d`, fractions such as `1.5h` and sums such as `1h30m`.
pub fn parse_duration(text: &str) -> Result<Duration, DurationError> {
    let malformed = || DurationError::Malformed(excerpt(text).into_owned());
    let mut rest = text.trim();
    let mut milliseconds = 0.0;
    loop {
        let (number, tail) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit() && c != '.').ok_or_else(malformed)?);
        let tail = tail.trim_start();
        let (unit, tail) = tail.split_at(tail.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(tail.len()));
        let (_, scale) = UNITS.iter().find(|(name, _)| *name == unit).ok_or_else(malformed)?;
        milliseconds += number.parse::<f64>().map_err(|_| malformed())? * *scale as f64;
        rest = tail.trim_start();
        if rest.is_empty() {
            break;
        }
    }
    if milliseconds > MAX_MILLISECONDS {
        return Err(DurationError::TooLong(excerpt(text).into_owned()));
    }
    Ok(Duration::from_millis(milliseconds.round() as u64))
}

/// Writes milliseconds in the largest unit that holds them exactly, as [`parse_duration`] reads them.
pub fn format_duration(milliseconds: u64) -> String {
    let fits = |(_, scale): &(&str, u64)| milliseconds >= *scale && milliseconds.is_multiple_of(*scale);
    let (unit, scale) = UNITS.into_iter().find(fits).unwrap_or(("ms", 1));
    format!("{}{unit}", milliseconds / scale)
}
