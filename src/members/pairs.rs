//! The `key=value` pairs that start an entry.

/// Yields pairs, repeated keys included, until it meets a word that is not one.
#[derive(Clone)]
pub(super) struct Pairs<'a> {
    /// It neither starts nor ends with a separator.
    unread: &'a [u8],
}

impl<'a> Pairs<'a> {
    pub fn new(mut data: &'a [u8]) -> Self {
        while let [first, rest @ ..] = data
            && is_separator(first)
        {
            data = rest;
        }
        while let [rest @ .., last] = data
            && is_separator(last)
        {
            data = rest;
        }
        Self { unread: data }
    }

    /// The first value of `key`.
    pub fn get(mut self, key: &str) -> Option<&'a str> {
        self.find(|(other, _)| *other == key).map(|(_, value)| value)
    }

    /// What follows the last pair.
    pub fn rest(mut self) -> &'a [u8] {
        self.by_ref().for_each(drop);
        self.unread
    }
}

impl<'a> Iterator for Pairs<'a> {
    type Item = (&'a str, &'a str);

    fn next(&mut self) -> Option<Self::Item> {
        let (key, after_key) = split_at_first(self.unread, |&byte| byte == b'=')?;
        let key = str::from_utf8(key).ok().filter(|key| is_key(key))?;
        let (value, rest) = quoted(after_key)
            .or_else(|| split_at_first(after_key, is_separator))
            .unwrap_or((after_key, &[]));
        let value = str::from_utf8(value).ok()?;
        *self = Self::new(rest);
        Some((key, value))
    }
}

/// White space, and the NUL that programs in C often post by accident.
fn is_separator(byte: &u8) -> bool {
    byte.is_ascii_whitespace() || *byte == 0
}

fn is_key(word: &str) -> bool {
    word.starts_with(|c: char| c.is_alphanumeric() || c == '_')
        && word.chars().all(|c| c.is_alphanumeric() || matches!(c, '_' | '.' | '-' | '%' | '/'))
}

/// A value between double quotes that ends its word, and what follows it.
fn quoted(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let (value, rest) = split_at_first(text.strip_prefix(b"\"")?, |&byte| byte == b'"')?;
    rest.first().is_none_or(is_separator).then_some((value, rest))
}

/// What comes before and after the first byte that matches.
fn split_at_first(text: &[u8], matches: fn(&u8) -> bool) -> Option<(&[u8], &[u8])> {
    let mut parts = text.splitn(2, matches);
    parts.next().zip(parts.next())
}
