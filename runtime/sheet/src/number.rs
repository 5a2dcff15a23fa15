//! Parses numbers in the forms in which people write them.

use unicode_normalization::UnicodeNormalization;

const CURRENCIES: [char; 8] = ['$', '€', '£', '¥', '₹', '₩', '₽', '₺'];

/// The thousands separators that can never be a decimal mark.
const GROUP_SEPARATORS: [char; 3] = [' ', '\'', '’'];

/// Rewrites a number in plain digits, reading `mark` as its decimal mark. Returns `None` if the cell is not a number
/// when read that way.
pub(crate) fn read(cell: &str, mark: char) -> Option<String> {
    // NFKC turns full-width digits and no-break spaces into plain ones. It is applied only to such characters, because
    // it would also turn 10² into 102.
    let is_wide = |c: char| c.is_whitespace() || ('！'..='～').contains(&c) || c == '￥';
    let mut text = String::with_capacity(cell.len());
    for character in cell.chars() {
        match character {
            '−' => text.push('-'),
            _ if !character.is_ascii() && is_wide(character) => text.extend(std::iter::once(character).nfkc()),
            _ => text.push(character),
        }
    }
    let text = without_currency(&text);
    let bracketed = text.strip_prefix('(').and_then(|text| text.strip_suffix(')'));
    let (sign, text) = match bracketed.or_else(|| text.strip_prefix('-')).or_else(|| text.strip_suffix('-')) {
        Some(rest) => ("-", rest),
        None => ("", text.strip_prefix('+').unwrap_or(text)),
    };
    let text = without_currency(text);
    let (digits, exponent) = match text.split_once(['e', 'E']) {
        Some((digits, exponent)) => (digits, format!("e{}", exponent.parse::<i16>().ok()?)),
        None => (text, String::new()),
    };
    let (whole, fraction) = digits.split_once(mark).unwrap_or((digits, ""));
    let whole =
        ungrouped(whole, if mark == '.' { ',' } else { '.' }).filter(|plain| exponent.is_empty() || plain == whole)?;
    if !is_digits(fraction) || whole.len() + fraction.len() == 0 {
        return None;
    }
    let whole = Some(whole.trim_start_matches('0')).filter(|whole| !whole.is_empty()).unwrap_or("0");
    Some(format!("{sign}{whole}{}{fraction}{exponent}", if fraction.is_empty() { "" } else { "." }))
}

/// Rewrites a result of [`read`] without an exponent.
pub(crate) fn expanded(number: &str) -> String {
    let Some((digits, Ok(exponent))) = number.split_once('e').map(|(digits, power)| (digits, power.parse::<isize>()))
    else {
        return number.to_owned();
    };
    let (sign, digits) = digits.strip_prefix('-').map_or(("", digits), |digits| ("-", digits));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let zeros = "0".repeat(exponent.unsigned_abs());
    let (padded, point) = match exponent {
        ..0 => (format!("{zeros}{whole}{fraction}"), whole.len()),
        _ => (format!("{whole}{fraction}{zeros}"), whole.len() + zeros.len()),
    };
    let (whole, fraction) = padded.split_at(point);
    read(&format!("{sign}{whole}.{}", fraction.trim_end_matches('0')), '.').unwrap_or_default()
}

/// Converts a result of [`read`] to an integer, if it is one and fits 64 bits.
pub(crate) fn whole(number: &str) -> Option<i64> {
    let number = expanded(number);
    let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
    whole.parse().ok().filter(|_| fraction.bytes().all(|digit| digit == b'0'))
}

fn without_currency(text: &str) -> &str {
    text.trim().trim_matches(CURRENCIES).trim()
}

/// Removes the thousands separators, if they are correctly placed. Indian notation, which groups by two above a
/// thousand, is accepted too.
fn ungrouped(whole: &str, thousands: char) -> Option<String> {
    let groups: Vec<_> = whole.split(|c| c == thousands || GROUP_SEPARATORS.contains(&c)).collect();
    let well_placed = match &groups[..] {
        [first, middle @ .., last] => {
            let all_of = |length| middle.iter().all(|group| group.len() == length);
            (1..=3).contains(&first.len()) && !first.starts_with('0') && (all_of(3) || all_of(2)) && last.len() == 3
        }
        _ => true,
    };
    Some(groups.concat()).filter(|digits| well_placed && is_digits(digits))
}

fn is_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}
