//! The first digits of an id, by which people name an entry.

use std::fmt;
use std::str::FromStr;

use crate::wire::NodeId;

const DIGITS: usize = 16;

/// How many ids an error lists.
const LISTED: usize = 6;

/// From 1 to 16 hex digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IdPrefix {
    value: u64,
    digits: usize,
}

impl IdPrefix {
    /// Whether `id` begins with these digits.
    pub fn matches(self, id: NodeId) -> bool {
        u64::from_be_bytes(id.0) >> (4 * (DIGITS - self.digits)) == self.value
    }

    /// The id, if all of its digits are there.
    pub fn whole(self) -> Option<NodeId> {
        (self.digits == DIGITS).then(|| NodeId(self.value.to_be_bytes()))
    }

    /// The only one of `ids` that it matches.
    pub fn find(self, ids: impl Iterator<Item = NodeId>) -> Result<NodeId, Mismatch<Self>> {
        only_match(self, ids.filter(|&id| self.matches(id)))
    }
}

impl FromStr for IdPrefix {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_prefix = text.len() <= DIGITS && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        match u64::from_str_radix(text, 16) {
            Ok(value) if is_prefix => Ok(Self { value, digits: text.len() }),
            _ => Err("expected up to 16 hex digits"),
        }
    }
}

impl fmt::Display for IdPrefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:01$x}", self.value, self.digits)
    }
}

/// The one id among the `matches` of what a user `asked` for.
pub fn only_match<T>(
    asked: T,
    mut matches: impl Iterator<Item = NodeId>,
) -> Result<NodeId, Mismatch<T>> {
    let first = heapless::Vec::from_iter(matches.by_ref().take(LISTED));
    match first[..] {
        [id] => Ok(id),
        _ => Err(Mismatch { asked, first, others: matches.count() }),
    }
}

/// What a user asked for matches no entry, or several.
#[derive(Debug)]
pub struct Mismatch<T> {
    asked: T,
    first: heapless::Vec<NodeId, LISTED>,
    others: usize,
}

impl<T: fmt::Display> fmt::Display for Mismatch<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { asked, first, others } = self;
        if first.is_empty() {
            return write!(f, "{asked} matches no entry");
        }
        write!(f, "{asked} matches {} entries:", first.len() + others)?;
        first.iter().try_for_each(|id| write!(f, " {id}"))?;
        if *others > 0 { write!(f, " and {others} more") } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_finds_one_id_or_says_what_it_matches() {
        let ids = (0..8).map(|last| NodeId([0x0a, 0xb0 + last, 0, 0, 0, 0, 0, 0]));
        let find = |text: &str| {
            let found = text.parse::<IdPrefix>().unwrap().find(ids.clone());
            found.map_or_else(|error| error.to_string(), |id| id.to_string())
        };
        assert_eq!(find("0AB3"), "0ab3000000000000");
        assert_eq!(find("0ab3000000000000"), "0ab3000000000000");
        assert_eq!(find("ab"), "ab matches no entry");
        assert!(find("0").starts_with("0 matches 8 entries: 0ab0000000000000 0ab1"));
        assert!(find("0ab").ends_with(" 0ab5000000000000 and 2 more"));
        for text in ["", "+a", "0x1", "00000000000000000"] {
            assert!(text.parse::<IdPrefix>().is_err(), "{text}");
        }
    }
}
