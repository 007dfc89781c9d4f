//! The shared keys of a private wall, and the text in which people keep them.

use core::fmt;
use core::str::FromStr;

use heapless::Vec;

use super::primitives::{Secret, are_equal, prefix};

/// The most keys that a node accepts at once. A rotation needs two.
pub const MAX_KEYS: usize = 4;

/// One shared key. It is wiped when dropped, and `Debug` does not show it.
///
/// Each use has a key of its own, derived from this one, so that none can weaken another.
#[derive(Clone)]
pub struct Key {
    root: Secret,
    /// Authenticates handshake messages. It is derived once, because junk is checked against it.
    mac: Secret,
}

impl Key {
    /// The key with these bytes, which must come from a cryptographic generator. A password will
    /// not do: one recorded datagram lets guesses be tested at leisure.
    pub fn new(bytes: [u8; 32]) -> Self {
        let root = Secret(bytes);
        Self { mac: root.hmac(&[b"dazibao mac"]), root }
    }

    /// The key as a key file holds it: 64 hexadecimal digits.
    pub fn reveal(&self) -> impl fmt::Display {
        struct Digits<'a>(&'a Secret);
        impl fmt::Display for Digits<'_> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
            }
        }
        Digits(&self.root)
    }

    /// The infohash under which the holders of this key meet in the DHT. It tells nothing of the
    /// key or of `name`.
    #[doc(hidden)]
    pub fn info_hash(&self, name: &str) -> [u8; 20] {
        prefix(&self.root.hmac(&[b"dazibao rendezvous:", name.as_bytes()]).0)
    }

    pub(super) fn mac(&self) -> &Secret {
        &self.mac
    }

    /// The pre-shared key of the Noise handshake.
    pub(super) fn psk(&self) -> Secret {
        self.root.hmac(&[b"dazibao psk"])
    }

    fn parse(digits: &str) -> Option<Self> {
        let mut bytes = Secret([0; 32]);
        let mut nibbles = digits.chars().map(|digit| digit.to_digit(16));
        for byte in &mut bytes.0 {
            *byte = (nibbles.next()?? << 4 | nibbles.next()??) as u8;
        }
        nibbles.next().is_none().then(|| Self::new(bytes.0))
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        are_equal(&self.root.0, &other.root.0)
    }
}

impl Eq for Key {}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

/// From one to [`MAX_KEYS`] keys. A node prefers the first, and accepts them all.
///
/// It parses from the text of a key file: one key a line, blank lines, and comments from `#` to
/// the end of the line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Keys {
    first: Key,
    others: Vec<Key, { MAX_KEYS - 1 }>,
}

impl Keys {
    /// Accepts `key` as well. Returns false if there is no room for it.
    #[must_use]
    pub fn accept(&mut self, key: Key) -> bool {
        self.position(&key).is_some() || self.others.push(key).is_ok()
    }

    /// The keys, in order.
    pub fn iter(&self) -> impl Iterator<Item = &Key> + Clone {
        core::iter::once(&self.first).chain(&self.others)
    }

    pub(super) fn get(&self, index: KeyIndex) -> Option<&Key> {
        self.iter().nth(index.position())
    }

    /// The next key, and the first after the last.
    pub(super) fn after(&self, index: KeyIndex) -> KeyIndex {
        let next = KeyIndex(index.0 + 1);
        if self.get(next).is_some() { next } else { KeyIndex::FIRST }
    }

    pub(super) fn position(&self, key: &Key) -> Option<KeyIndex> {
        self.find(|other| other == key)
    }

    pub(super) fn find(&self, is_wanted: impl FnMut(&Key) -> bool) -> Option<KeyIndex> {
        self.iter().position(is_wanted).map(|index| KeyIndex(index as u8))
    }
}

impl From<Key> for Keys {
    fn from(first: Key) -> Self {
        Self { first, others: Vec::new() }
    }
}

impl FromStr for Keys {
    type Err = KeysError;

    fn from_str(text: &str) -> Result<Self, KeysError> {
        // Files that were joined with `cat` have byte-order marks in their middle.
        let is_blank = |c: char| c.is_whitespace() || c == '\u{feff}';
        let lines = text.lines().flat_map(|line| line.split('\r'));
        let mut keys: Option<Self> = None;
        for (line, text) in (1..).zip(lines) {
            let digits = text.split('#').next().unwrap_or_default().trim_matches(is_blank);
            if digits.is_empty() {
                continue;
            }
            let key = Key::parse(digits).ok_or(KeysError::NotAKey { line })?;
            if !keys.get_or_insert_with(|| key.clone().into()).accept(key) {
                return Err(KeysError::TooMany { line });
            }
        }
        keys.ok_or(KeysError::Empty)
    }
}

/// The position of a key in [`Keys`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct KeyIndex(u8);

impl KeyIndex {
    pub const FIRST: Self = Self(0);

    pub fn position(self) -> usize {
        self.0.into()
    }
}

/// Why a text is not a key file. It never quotes the text, which may be nearly a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum KeysError {
    /// There is no key at all.
    Empty,
    /// A line is not 64 hexadecimal digits.
    NotAKey {
        /// The line's number, from 1.
        line: usize,
    },
    /// There are more than [`MAX_KEYS`] different keys.
    TooMany {
        /// The line of the first key that does not fit.
        line: usize,
    },
}

impl fmt::Display for KeysError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Empty => f.write_str("it holds no key"),
            Self::NotAKey { line } => {
                write!(f, "line {line} is not a key, which is 64 hexadecimal digits")
            }
            Self::TooMany { line } => {
                write!(f, "line {line} is one key too many: {MAX_KEYS} are accepted at most")
            }
        }
    }
}

impl core::error::Error for KeysError {}

#[cfg(test)]
mod tests {
    use super::*;

    fn digits(byte: u8) -> String {
        Key::new([byte; 32]).reveal().to_string()
    }

    #[test]
    fn a_key_file_reads_the_same_however_it_was_saved() {
        let (a, b) = (digits(0xab), digits(0x0c));
        let mut expected = Keys::from(Key::new([0xab; 32]));
        assert!(expected.accept(Key::new([0x0c; 32])));
        for text in [
            format!("{a}\n{b}"),
            format!("\u{feff}# ours\r\n{a}\r\n\r\n\u{feff}{b}\r\n"),
            format!("# ours\r{a}\r{b}\r"),
            format!("  {} # new\n\t{b}#old\u{a0}\n{a}\u{a0}\n", a.to_uppercase()),
        ] {
            assert_eq!(text.parse(), Ok(expected.clone()), "{text:?}");
        }
    }

    #[test]
    fn a_bad_file_is_refused_with_its_line() {
        let a = digits(1);
        for text in ["", "\n\n", &format!("# {a}")] {
            assert_eq!(text.parse::<Keys>(), Err(KeysError::Empty));
        }
        for bad in [&a[1..], &format!("{a}0"), &format!("{a} {a}"), &a.replace('1', "g"), "é"] {
            let text = format!("{a}\r\n#\r\n{bad}\r\n");
            assert_eq!(text.parse::<Keys>(), Err(KeysError::NotAKey { line: 3 }), "{bad}");
        }
        let five = std::vec::Vec::from_iter((1..=5).map(digits)).join("\n");
        assert_eq!(five.parse::<Keys>(), Err(KeysError::TooMany { line: 5 }));
    }

    #[test]
    fn debug_shows_nothing_of_a_key() {
        let shown = |byte| format!("{:?}", Keys::from(Key::new([byte; 32])));
        assert_eq!(shown(1), shown(2));
    }
}
