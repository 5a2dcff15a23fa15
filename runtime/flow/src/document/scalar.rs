//! Resolves unquoted scalars by the core schema of YAML 1.2.

use serde_json::{Number, Value};

/// Returns the value of a plain scalar, or the reason why JSON cannot hold it.
pub(super) fn resolve(text: &str) -> Result<Value, &'static str> {
    const TOO_LARGE: &str = "this number does not fit in 64 bits; put it in quotes to keep it as text";
    const NOT_FINITE: &str = "JSON has no infinity and no NaN; put this in quotes to keep it as text";
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    let digits = |digits: &str, radix| !digits.is_empty() && digits.chars().all(|c| c.is_digit(radix));
    for (prefix, radix) in [("0x", 16), ("0o", 8)] {
        if let Some(rest) = text.strip_prefix(prefix).filter(|rest| digits(rest, radix)) {
            return u64::from_str_radix(rest, radix).map(Value::from).map_err(|_| TOO_LARGE);
        }
    }
    match text {
        "" | "~" | "null" | "Null" | "NULL" => Ok(Value::Null),
        "true" | "True" | "TRUE" => Ok(Value::Bool(true)),
        "false" | "False" | "FALSE" => Ok(Value::Bool(false)),
        _ if matches!(unsigned, ".inf" | ".Inf" | ".INF" | ".nan" | ".NaN" | ".NAN") => Err(NOT_FINITE),
        _ if digits(unsigned, 10) => text.parse().ok().and_then(Number::from_i128).map(Value::Number).ok_or(TOO_LARGE),
        // Rust also reads `inf` and `nan`, which are text in YAML.
        _ => match text.parse::<f64>() {
            Ok(float) if unsigned.starts_with(|c: char| c.is_ascii_digit() || c == '.') => {
                Number::from_f64(float).map(Value::Number).ok_or(TOO_LARGE)
            }
            _ => Ok(Value::from(text)),
        },
    }
}
