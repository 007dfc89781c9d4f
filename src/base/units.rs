//! Numbers with units, as people write them in flags and in entries.

use core::time::Duration;

/// A decimal number that is not negative, kept as an exact fraction.
#[derive(Clone, Copy, Debug)]
pub struct Decimal {
    digits: u64,
    /// A power of ten.
    divisor: u64,
}

impl Decimal {
    /// Separates the number that starts `text` from what follows it, less any spaces between them.
    pub fn split(text: &str) -> Option<(Self, &str)> {
        let text = text.strip_prefix('+').unwrap_or(text);
        let rest = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
        let number = text.strip_suffix(rest).filter(|number| !matches!(*number, "" | "."))?;
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let digits = whole.chars().chain(fraction.chars()).try_fold(0_u64, |sum, digit| {
            sum.checked_mul(10)?.checked_add(digit.to_digit(10)?.into())
        })?;
        let divisor = 10_u64.checked_pow(fraction.len().try_into().ok()?)?;
        Some((Self { digits, divisor }, rest.trim_start()))
    }

    /// The number multiplied by `scale`, if that is a whole number.
    pub fn times(self, scale: u64) -> Option<u64> {
        let product = self.digits.checked_mul(scale)?;
        product.is_multiple_of(self.divisor).then_some(product / self.divisor)
    }

    /// The number multiplied by `scale` and divided by `parts`, rounded once.
    pub fn to_f64(self, scale: u64, parts: u64) -> f64 {
        (self.digits as f64 * scale as f64) / (self.divisor as f64 * parts as f64)
    }
}

/// What a metric or a binary prefix multiplies by. A small `m` or `g` is taken for a capital.
pub fn multiplier(prefix: &str) -> Option<u64> {
    Some(match prefix {
        "k" | "K" => 1000,
        "m" | "M" => 1_000_000,
        "g" | "G" => 1_000_000_000,
        "T" => 1_000_000_000_000,
        "Ki" => 1 << 10,
        "Mi" => 1 << 20,
        "Gi" => 1 << 30,
        "Ti" => 1 << 40,
        _ => return None,
    })
}

/// The seconds in a unit of time.
pub fn seconds_in(unit: &str) -> Option<u64> {
    Some(match unit {
        "s" | "sec" | "second" | "seconds" => 1,
        "m" | "min" | "minute" | "minutes" => 60,
        "h" | "hour" | "hours" => 3600,
        "d" | "day" | "days" => 86_400,
        "w" | "week" | "weeks" => 7 * 86_400,
        "y" | "year" | "years" => 365 * 86_400,
        _ => return None,
    })
}

/// Reads whole seconds, written like `90s`, `5m` or `1h30m`. A bare number is seconds.
pub fn span(text: &str) -> Option<Duration> {
    if let Ok(seconds) = text.parse() {
        return Some(Duration::from_secs(seconds));
    }
    let mut text = text.trim();
    let mut total = 0_u64;
    loop {
        let (number, after_number) = Decimal::split(text)?;
        let after_unit = after_number.trim_start_matches(char::is_alphabetic);
        let unit = after_number.strip_suffix(after_unit)?;
        total = total.checked_add(number.times(seconds_in(unit)?)?)?;
        text = after_unit.trim_start();
        if text.is_empty() {
            return Some(Duration::from_secs(total));
        }
    }
}
