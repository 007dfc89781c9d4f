//! Entries read as a status board: who is a member, and whether it is up.
//!
//! A member is an entry that starts with `key=value` pairs, among which are `host`, its name, and
//! `every`, the longest that it waits between two posts. Free text may follow the pairs.
//!
//! ```
//! use core::time::Duration;
//! use dazibao::members::{self, Member, State};
//! use dazibao::wall::Age;
//!
//! let member = Member::parse(b"host=attic mem=41% every=30s back at noon").ok_or("no member")?;
//! assert_eq!(member.name(), "attic");
//! assert_eq!(member.get("mem").and_then(members::number), Some(41.0));
//! assert_eq!(member.note(), b"back at noon");
//! assert_eq!(member.state(Age::Exactly(Duration::from_secs(89))), State::Up);
//! assert_eq!(member.state(Age::AtLeast(Duration::from_secs(89))), State::Unknown);
//! assert_eq!(member.state(Age::AtLeast(Duration::from_secs(90))), State::Down);
//! # Ok::<(), &str>(())
//! ```

mod pairs;
#[cfg(test)]
mod tests;
mod values;

use core::fmt;
use core::time::Duration;

use pairs::Pairs;
pub use values::number;
use values::parse_period;

use crate::wall::Age;

/// A member is down once it has been silent for this many of its periods.
const SILENT_PERIODS: u32 = 3;

/// An entry's data, read as a member's report.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member<'a> {
    name: &'a str,
    period: Duration,
    data: &'a [u8],
}

impl<'a> Member<'a> {
    /// `None` unless the pairs that start `data` have a `host` that is not empty, and an `every`
    /// that is a whole number of seconds and at least one, such as `30s`, `1h30m` or `90`.
    pub fn parse(data: &'a [u8]) -> Option<Self> {
        let name = Pairs::new(data).get("host").filter(|name| !name.is_empty())?;
        let period = parse_period(Pairs::new(data).get("every")?)?;
        Some(Self { name, period, data })
    }

    /// The value of `host`. Two members may have one name, and it may hold control characters.
    pub fn name(&self) -> &'a str {
        self.name
    }

    /// The value of `every`: the longest that the member waits between two posts.
    pub fn period(&self) -> Duration {
        self.period
    }

    /// Its keys and their values in the order written, `host` and `every` included. Of two equal
    /// keys only the first counts.
    ///
    /// White space separates the pairs. A key is made of letters, digits and `_`, and after its
    /// first character also `.-/%`. A value with spaces goes between double quotes, with no escapes.
    pub fn pairs(&self) -> impl Iterator<Item = (&'a str, &'a str)> + use<'a> {
        let all = Pairs::new(self.data);
        let is_first = move |index, key| all.clone().take(index).all(|(other, _)| other != key);
        let numbered = Pairs::new(self.data).enumerate();
        numbered.filter(move |&(index, (key, _))| is_first(index, key)).map(|(_, pair)| pair)
    }

    /// The value of `key`.
    pub fn get(&self, key: &str) -> Option<&'a str> {
        Pairs::new(self.data).get(key)
    }

    /// The free text: all from the first word that is not a pair. It may be empty, or not UTF-8.
    pub fn note(&self) -> &'a [u8] {
        Pairs::new(self.data).rest()
    }

    /// Its state when its entry has this age.
    pub fn state(&self, age: Age) -> State {
        match self.down_in(age) {
            None => State::Down,
            Some(_) if age.is_exact() => State::Up,
            Some(_) => State::Unknown,
        }
    }

    /// How long until it is down unless it posts again, or `None` if it is down already. That is
    /// the only change of state that time alone brings.
    pub fn down_in(&self, age: Age) -> Option<Duration> {
        let limit = self.period.saturating_mul(SILENT_PERIODS);
        limit.checked_sub(age.duration()).filter(|left| !left.is_zero())
    }
}

/// Whether a member is alive. The order is that of a board, with the worst first.
///
/// Yes, no and not known are all the answers that there are, so no release will add another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub enum State {
    /// Its entry is three of its periods old, or more.
    Down,
    /// Only a lower bound of its entry's age is known, and that is under three periods.
    Unknown,
    /// Its entry is known to be under three periods old.
    Up,
}

impl State {
    /// `down`, `unknown` or `up`.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Down => "down",
            Self::Unknown => "unknown",
            Self::Up => "up",
        }
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
