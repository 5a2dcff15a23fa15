//! Numbers as people write them.

use unicode_normalization::UnicodeNormalization;

const CURRENCIES: [char; 8] = ['$', '€', '£', '¥', '₹', '₩', '₽', '₺'];

/// What stands between thousands and is never a decimal mark.
const GAPS: [char; 3] = [' ', '\'', '’'];

/// The number in plain digits, with `mark` as its decimal mark; `None` if it is none when read so.
pub(crate) fn read(cell: &str, mark: char) -> Option<String> {
    // This turns full-width digits and no-break spaces into plain ones. It would also turn 10² into 102.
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

/// What [`read`] gave, with its exponent worked into the digits.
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

/// What [`read`] gave, if it is whole.
pub(crate) fn whole(number: &str) -> Option<i64> {
    let number = expanded(number);
    let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
    whole.parse().ok().filter(|_| fraction.bytes().all(|digit| digit == b'0'))
}

fn without_currency(text: &str) -> &str {
    text.trim().trim_matches(CURRENCIES).trim()
}

/// Takes out the marks between thousands, if they stand where such marks do. India groups by two above a thousand.
fn ungrouped(whole: &str, thousands: char) -> Option<String> {
    let groups: Vec<_> = whole.split(|c| c == thousands || GAPS.contains(&c)).collect();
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
