//! Numbers, sizes and spans of time, as people write them in flags.

use std::time::Duration;

use dazibao::base::units::{self, Decimal};

/// A flag's value, or what was expected in its place.
pub type Parsed<T> = Result<T, String>;

/// Reads a whole number, which may have a metric or a binary prefix: `1500`, `1.5k` or `64Ki`.
pub fn number(text: &str, least: u32, most: u32) -> Parsed<u32> {
    let number = scaled(text).filter(|number| (least..=most).contains(number));
    number.ok_or_else(|| format!("expected a whole number from {least} to {most}"))
}

/// Reads a [`number`] of bytes, which may end in `B`. A small `b` could mean bits, and is refused.
pub fn bytes(text: &str, least: u32) -> Parsed<u32> {
    number(text.strip_suffix('B').unwrap_or(text), least, u32::MAX).map_err(|_| {
        format!("expected a number of bytes from {least} to 4G, such as 20000 or 100k")
    })
}

fn scaled(text: &str) -> Option<u32> {
    let (number, prefix) = Decimal::split(text)?;
    match prefix.trim_end() {
        // Without a prefix, `1.000` might as well be a thousand.
        "" => text.trim_end().parse().ok(),
        prefix => number.times(units::multiplier(prefix)?)?.try_into().ok(),
    }
}

/// Reads a span of time such as `90s`, `5m` or `1h30m`. A bare number is seconds.
pub fn span(text: &str) -> Parsed<Duration> {
    units::span(text).ok_or("expected a span such as 30s, 5m, 1h30m or 2d".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_mean_what_they_look_like() {
        for (text, expected) in [
            ("1500", 1500),
            ("100k", 100_000),
            ("100 kB", 100_000),
            ("1.5M", 1_500_000),
            ("16KiB", 16_384),
            ("4294967295", u32::MAX),
        ] {
            assert_eq!(bytes(text, 1), Ok(expected), "{text}");
        }
        for text in ["", "k", "0", "-1", "1.000", "1,000", "100kb", "1.0001k", "5G", "1e3", "1..k"]
        {
            assert!(bytes(text, 1).is_err(), "{text}");
        }
    }

    #[test]
    fn spans_add_up_their_parts() {
        for (text, expected) in
            [("90", 90), ("5m", 300), ("1h30m", 5400), ("1.5h", 5400), ("2 days 1s", 172_801)]
        {
            assert_eq!(span(text), Ok(Duration::from_secs(expected)), "{text}");
        }
        for text in ["", "m", "5x", "5M", "1h30", "-5m", "99999999999999999999y"] {
            assert!(span(text).is_err(), "{text}");
        }
    }
}
