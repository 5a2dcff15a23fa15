//! Exact decimal numbers, of up to 20 digits before the point and 18 after it.
//!
//! SQLite has no such type, so a decimal is stored as 39 digits of text, with an offset added that makes it positive.
//! Such text sorts and compares as the numbers do, and can be summed exactly a few digits at a time.

use runnel_flow::table::MAX_DECIMAL_PLACES;
use serde_json::Number;

const PLACES: usize = MAX_DECIMAL_PLACES as usize;
const WHOLE_DIGITS: usize = 20;
const OFFSET: u128 = 10u128.pow(38);

/// The number of significant decimal digits that a float always preserves.
const FLOAT_DIGITS: usize = 15;

/// The start and length of each group of stored digits that is summed separately, least significant first. A group's
/// sum fits 64 bits for nine billion rows.
const GROUPS: [(usize, u32); 5] = [(31, 9), (22, 9), (13, 9), (4, 9), (1, 3)];

/// A decimal number, held as a multiple of 10^-18.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Decimal(i128);

impl Decimal {
    /// Parses text such as `-12.50`.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let text = text.trim();
        let digits = text.strip_prefix(['-', '+']).unwrap_or(text);
        let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
        let is_number =
            whole.len() + fraction.len() > 0 && whole.bytes().chain(fraction.bytes()).all(|c| c.is_ascii_digit());
        let (whole, fraction) = (whole.trim_start_matches('0'), fraction.trim_end_matches('0'));
        if !is_number || whole.len() > WHOLE_DIGITS || fraction.len() > PLACES {
            return None;
        }
        let size: i128 = format!("{whole}{fraction:0<PLACES$}").parse().ok()?;
        Some(Self(if text.starts_with('-') { -size } else { size }))
    }

    /// Converts a JSON number. Returns `None` for a float with so many digits that they may differ from those that were
    /// written.
    pub(super) fn from_number(number: &Number) -> Option<Self> {
        match number.as_f64().filter(|_| number.is_f64()) {
            Some(float) if round_to_float_digits(float) != float => None,
            Some(float) => Self::parse(&float.to_string()),
            None => Self::parse(&number.to_string()),
        }
    }

    /// Converts the result of an expression, rounding half away from zero.
    pub(super) fn rounded(number: &Number, places: Option<u32>) -> Option<Self> {
        let Some(float) = number.as_f64().filter(|_| number.is_f64()) else { return Self::from_number(number) };
        let text = round_to_float_digits(float).to_string();
        let end = text.find('.').map_or(text.len(), |point| text.len().min(point + 1 + PLACES));
        let step = 10i128.pow(MAX_DECIMAL_PLACES - places.unwrap_or(MAX_DECIMAL_PLACES));
        Self::within_range(divide(Self::parse(&text[..end])?.0, step) * step)
    }

    fn within_range(units: i128) -> Option<Self> {
        (units.unsigned_abs() < OFFSET).then_some(Self(units))
    }

    /// Whether the number has at most `places` decimal places.
    pub(super) fn fits(self, places: u32) -> bool {
        self.0 % 10i128.pow(MAX_DECIMAL_PLACES - places) == 0
    }

    pub(super) fn divided_by(self, count: i64) -> Self {
        Self(divide(self.0, count.into()))
    }

    /// Formats the number with at least `places` decimal places, and more if it has them.
    pub(super) fn to_text(self, places: Option<u32>) -> String {
        let digits = format!("{:0>1$}", self.0.unsigned_abs(), PLACES + 1);
        let (whole, fraction) = digits.split_at(digits.len() - PLACES);
        let fraction = &fraction[..fraction.trim_end_matches('0').len().max(places.unwrap_or(0) as usize)];
        let (sign, point) = (if self.0 < 0 { "-" } else { "" }, if fraction.is_empty() { "" } else { "." });
        format!("{sign}{whole}{point}{fraction}")
    }

    pub(super) fn to_stored(self) -> String {
        format!("{:039}", OFFSET.wrapping_add_signed(self.0))
    }

    pub(super) fn from_stored(text: &str) -> Option<Self> {
        Self::within_range(text.parse::<u128>().ok()?.checked_signed_diff(OFFSET)?)
    }

    /// Returns the SQL aggregates from which [`Self::sum`] computes the sum of a column.
    pub(super) fn partial_sums(column: &str) -> [String; 5] {
        GROUPS.map(|(start, length)| format!("coalesce(sum(CAST(substr({column}, {start}, {length}) AS INTEGER)), 0)"))
    }

    /// Combines the partial sums of `count` values. Returns `None` if the sum is out of range.
    pub(super) fn sum(partial_sums: [i64; 5], count: i64) -> Option<Self> {
        let (mut low, mut carry, mut scale) = (0, 0, 1i128);
        for (sum, (_, length)) in partial_sums.into_iter().zip(GROUPS).take(4) {
            let (total, base) = (i128::from(sum) + carry, 10i128.pow(length));
            (low, carry, scale) = (low + total % base * scale, total / base, scale * base);
        }
        // Every stored value includes the offset, which adds 100 to the top group.
        let top = i128::from(partial_sums[4]) + carry - 100 * i128::from(count);
        Self::within_range(top.checked_mul(scale)?.checked_add(low)?)
    }

    /// Returns the SQL that converts an integer column's value to a stored decimal.
    pub(super) fn from_integer_sql(column: &str) -> String {
        // A negative number is stored as the nines' complement of its magnitude minus one.
        let (rest, nines, half) = (format!("(-({column} + 1))"), "9999999999", "10000000000");
        format!(
            "CASE WHEN {column} >= 0 THEN printf('1%020d', {column}) WHEN {column} < 0 \
             THEN printf('0%010d%010d', {nines} - {rest} / {half}, {nines} - {rest} % {half}) END || '{}'",
            "0".repeat(PLACES)
        )
    }

    /// Returns the SQL condition that holds if a stored decimal has more than `places` decimal places.
    pub(super) fn exceeds_sql(column: &str, places: u32) -> String {
        format!("rtrim(substr({column}, {}), '0') <> ''", WHOLE_DIGITS + 2 + places as usize)
    }
}

fn round_to_float_digits(float: f64) -> f64 {
    format!("{float:.*e}", FLOAT_DIGITS - 1).parse().unwrap_or(float)
}

/// Divides, rounding half away from zero.
fn divide(dividend: i128, divisor: i128) -> i128 {
    (dividend + dividend.signum() * (divisor / 2)) / divisor
}
