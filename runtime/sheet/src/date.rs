//! Parses dates and times in the forms in which people write them.

use jiff::civil::{Date, DateTime, Time};
use jiff::tz::Offset;
use serde::Deserialize;

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

/// Two-digit years below this are in the 2000s, as in spreadsheets.
const CENTURY_PIVOT: i16 = 30;

/// How to read `01/02/2026`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DateOrder {
    /// Day first, which gives the first of February.
    Dmy,
    /// Month first, which gives the second of January.
    Mdy,
}

/// A parsed date and time, with its offset if the text had one.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct ParsedDateTime {
    pub(crate) local: DateTime,
    pub(crate) offset: Option<Offset>,
}

/// Parses a date with an optional time. Returns `None` if the text is not a date when its day and month are read in
/// this order.
pub(crate) fn read(text: &str, order: DateOrder) -> Option<ParsedDateTime> {
    let text = text.to_lowercase();
    let Some(colon) = text.find(':') else {
        return Some(ParsedDateTime { local: date(&text, order)?.into(), offset: None });
    };
    let (day, clock) = text.split_at(text[..colon].trim_end_matches(|c: char| c.is_ascii_digit()).len());
    let day = day.trim_end().trim_end_matches(" at");
    let day = day.strip_suffix('t').filter(|day| day.ends_with(|c: char| c.is_ascii_digit())).unwrap_or(day);
    let (time, offset) = time(clock)?;
    Some(ParsedDateTime { local: DateTime::from_parts(date(day, order)?, time), offset })
}

fn date(text: &str, order: DateOrder) -> Option<Date> {
    let is_separator = |c: char| c.is_whitespace() || matches!(c, '-' | '/' | '.' | ',' | '年' | '月' | '日');
    let is_weekday = |part: &str| part.len() >= 3 && WEEKDAYS.iter().any(|day| day.starts_with(part));
    let parts: Vec<_> = text.split(is_separator).filter(|part| !part.is_empty() && !is_weekday(part)).collect();
    let (year, month, day) = match parts[..] {
        [packed] if packed.len() == 8 && packed.is_ascii() => (&packed[..4], &packed[4..6], &packed[6..]),
        [year, month, day] if year.len() == 4 && year.parse::<i16>().is_ok() => (year, month, day),
        [month, day, year] if named_month(month).is_some() => (year, month, day),
        [day, month, year] if named_month(month).is_some() => (year, month, day),
        // With dashes and a two-digit year, any of the three parts could be the year, so the date is refused.
        [_, _, year] if year.len() == 2 && text.contains('-') => return None,
        [day, month, year] if order == DateOrder::Dmy => (year, month, day),
        [month, day, year] => (year, month, day),
        _ => return None,
    };
    let year = match (year.len(), year.parse::<i16>().ok()?) {
        (4, year) => year,
        (2, year) => year + if year < CENTURY_PIVOT { 2000 } else { 1900 },
        _ => return None,
    };
    let day = ["st", "nd", "rd", "th"].iter().find_map(|ending| day.strip_suffix(ending)).unwrap_or(day);
    Date::new(year, named_month(month).or_else(|| month.parse().ok())?, day.parse().ok()?).ok()
}

fn named_month(word: &str) -> Option<i8> {
    (1..).zip(MONTHS).find(|(_, month)| word.len() >= 3 && month.starts_with(word)).map(|(number, _)| number)
}

fn time(text: &str) -> Option<(Time, Option<Offset>)> {
    let end = text.find(|c: char| !c.is_ascii_digit() && !matches!(c, ':' | '.' | ',')).unwrap_or(text.len());
    let (clock, rest) = (&text[..end], text[end..].trim());
    let (hour, minutes) = clock.split_once(':')?;
    let (hour, zone) = match (hour.parse::<u8>().ok()?, rest.strip_prefix("am"), rest.strip_prefix("pm")) {
        (hour @ 1..=12, Some(zone), _) => (hour % 12, zone),
        (hour @ 1..=12, _, Some(zone)) => (hour % 12 + 12, zone),
        (hour, ..) => (hour, rest),
    };
    let offset = match zone.trim() {
        "" => None,
        "z" | "utc" | "gmt" => Some(Offset::UTC),
        zone => Some(offset(zone.trim_start_matches("utc").trim_start_matches("gmt"))?),
    };
    Some((format!("{hour:02}:{minutes}").parse().ok()?, offset))
}

fn offset(text: &str) -> Option<Offset> {
    let (sign, digits) =
        text.strip_prefix('+').map(|rest| (1, rest)).or_else(|| Some((-1, text.strip_prefix('-')?)))?;
    let digits = digits.replace(':', "");
    let number = i32::from(digits.parse::<u16>().ok()?);
    let (hours, minutes) = if digits.len() <= 2 { (number, 0) } else { (number / 100, number % 100) };
    Offset::from_seconds(sign * (hours * 3600 + minutes * 60)).ok().filter(|_| minutes < 60)
}
