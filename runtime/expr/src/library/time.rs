//! Filters on times, which are milliseconds since 1970.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use runnel_types::{excerpt, parse_duration, parse_zone};
use serde_json::Value;

use super::{Arguments, Context, Function, expected, function};
use crate::meter::{EvalError, Result, invalid};

pub(super) const FILTERS: &[Function] = &[
    function(&["date"], &["format?", "timezone?"], date),
    function(&["timestamp"], &["timezone?"], timestamp),
    function(&["duration"], &[], duration),
];

fn date(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let zone = zone(context, args.get(2))?;
    let Some(time) = read_time(context, args.subject(), &zone)? else { return Ok(Value::Null) };
    match (args.get(1), args.get(2)) {
        (Value::Null, Value::Null) => Ok(time.to_string().into()),
        (Value::Null, _) => Ok(time.display_with_offset(zone.to_offset(time)).to_string().into()),
        (format, _) => {
            let format = context.text(format)?;
            // Charge for the worst case, in which a directive of five bytes asks for a width of 255.
            context.meter.charge_values(format.len())?;
            jiff::fmt::strtime::format(&*format, &time.to_zoned_datetime(zone)).map(Value::from).map_err(to_eval_error)
        }
    }
}

fn timestamp(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let zone = zone(context, args.get(1))?;
    Ok(read_time(context, args.subject(), &zone)?.map(Timestamp::as_millisecond).into())
}

fn duration(context: &mut Context<'_>, args: Arguments<'_>) -> Result<Value> {
    let duration = parse_duration(&context.text(args.subject())?).map_err(to_eval_error)?;
    Ok((duration.as_millis() as u64).into())
}

fn zone(context: &mut Context<'_>, name: &Value) -> Result<TimeZone> {
    context.meter.charge_values(4)?;
    if name.is_null() { Ok(TimeZone::UTC) } else { parse_zone(&context.text(name)?).map_err(to_eval_error) }
}

/// Reads a time from milliseconds or from text. Text without an offset is a local time in `zone`.
fn read_time(context: &mut Context<'_>, value: &Value, zone: &TimeZone) -> Result<Option<Timestamp>> {
    match value {
        Value::Null => Ok(None),
        Value::Number(number) => {
            let milliseconds = number.as_i64().unwrap_or(number.as_f64().unwrap_or_default() as i64);
            Timestamp::from_millisecond(milliseconds).map(Some).or_else(|_| invalid("the time is out of range"))
        }
        Value::String(_) => {
            let text = context.text(value)?;
            let local = || zone.to_timestamp(text.parse::<DateTime>().ok()?).ok();
            match text.parse().ok().or_else(local) {
                None => invalid(format!("`{}` is not a time such as 2030-01-31T09:00:00Z", excerpt(&text))),
                time => Ok(time),
            }
        }
        other => expected("a time", other),
    }
}

fn to_eval_error(error: impl std::fmt::Display) -> EvalError {
    EvalError::Invalid(error.to_string())
}
