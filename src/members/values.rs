//! A member's values, read as periods and as numbers.

use core::time::Duration;

use crate::base::units::{self, Decimal};

/// Reads a period such as `30s`, `5m`, `1h30m` or `12d`. It is a whole number of seconds, and at
/// least one. A bare number is seconds.
pub(super) fn parse_period(text: &str) -> Option<Duration> {
    units::span(text).filter(|period| !period.is_zero())
}

/// Reads a value as a number, so that it can be plotted or compared.
///
/// | value | number | rule |
/// | --- | --- | --- |
/// | `0.42`, `-3` | 0.42, -3 | a decimal number |
/// | `12d`, `1h30m`, `250ms` | 1036800, 5400, 0.25 | a time is in seconds |
/// | `1.5G`, `2KiB` | 1500000000, 2048 | a size loses its prefix |
/// | `41%`, `51C`, `900rpm` | 41, 51, 900 | any other unit is dropped |
/// | `ok`, `10.0.0.1`, `6f600d2` | none | |
pub fn number(value: &str) -> Option<f64> {
    match value.strip_prefix('-') {
        Some(magnitude) => unsigned(magnitude).map(|number| -number),
        None => unsigned(value),
    }
}

fn unsigned(value: &str) -> Option<f64> {
    let (number, unit) = Decimal::split(value)?;
    if !unit.chars().all(|c| c.is_alphabetic() || matches!(c, '%' | '°' | '/')) {
        return units::span(value).map(|span| span.as_secs_f64());
    }
    Some(match unit {
        "ms" => number.to_f64(1, 1000),
        "us" | "µs" => number.to_f64(1, 1_000_000),
        // These are grams, although a flag takes them for a prefix.
        "g" => number.to_f64(1, 1),
        _ => {
            let prefix = unit.trim_end_matches("/s").trim_end_matches('B');
            let scale = units::seconds_in(unit).or_else(|| units::multiplier(prefix));
            number.to_f64(scale.unwrap_or(1), 1)
        }
    })
}
