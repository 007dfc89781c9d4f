//! Text from a pipe or a file, a line at a time, in whatever form it was saved.

use std::io::{self, BufRead, Read};

use dazibao::cli::text_file;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// The most of one line that is kept. It is more than fits in a post, in any encoding.
const MAX_LINE: usize = 4096;

/// One line in UTF-8, or in the bytes that came if their encoding is unknown.
#[derive(Debug, PartialEq, Eq)]
pub struct Line {
    /// It has no ending, and no byte-order mark.
    pub text: Vec<u8>,
    /// Its length, which is more than that of `text` if it was cut.
    pub len: usize,
}

/// Yields each line as soon as its LF, CRLF or CR has come.
pub struct Lines<R> {
    input: R,
    /// The byte-order mark of UTF-16 or UTF-32, which is one code unit long, or none.
    mark: Option<&'static [u8]>,
    is_after_cr: bool,
}

impl<R: BufRead> Lines<R> {
    pub fn new(input: R) -> Self {
        Self { input, mark: None, is_after_cr: false }
    }

    fn read(&mut self) -> io::Result<Option<Line>> {
        let mark = match self.mark {
            Some(mark) => mark,
            None => self.mark.insert(mark_of(self.input.fill_buf()?)),
        };
        let (mut bytes, mut unit, mut skipped) = (mark.to_vec(), Vec::new(), 0);
        loop {
            unit.clear();
            self.input.by_ref().take(mark.len().max(1) as u64).read_to_end(&mut unit)?;
            let character = ascii_of(&unit, mark);
            let was_after_cr = std::mem::replace(&mut self.is_after_cr, character == Some(b'\r'));
            match character {
                _ if unit.is_empty() && bytes.len() == mark.len() => return Ok(None),
                _ if unit.is_empty() => break,
                Some(b'\n') if was_after_cr => {}
                Some(b'\n' | b'\r') => break,
                _ if bytes.len() < MAX_LINE => bytes.extend_from_slice(&unit),
                _ => skipped += 1,
            }
        }
        let decoded = if mark.is_empty() { bytes } else { text_file::to_utf8(bytes) };
        let text = trim(&decoded).to_vec();
        Ok(Some(Line { len: text.len() + skipped, text }))
    }
}

impl<R: BufRead> Iterator for Lines<R> {
    type Item = io::Result<Line>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read().transpose()
    }
}

/// All of a text in UTF-8, with LF between its lines and none after the last. Unless it shows its
/// encoding, it may be binary, and loses only its last LF or CRLF.
pub fn whole(input: &[u8]) -> Vec<u8> {
    let bytes = match mark_of(input) {
        [] if input.starts_with(BYTE_ORDER_MARK) => input.to_vec(),
        [] => return without_ending(input).to_vec(),
        mark => text_file::to_utf8([mark, input].concat()),
    };
    if str::from_utf8(&bytes).is_err() {
        return without_ending(input).to_vec();
    }
    let text = Vec::from_iter(text_file::lines(trim(&bytes)).map(trim)).join(&b'\n');
    without_ending(&text).to_vec()
}

/// Whether `text` has nothing to see.
pub fn is_blank(text: &[u8]) -> bool {
    let is_invisible = |c: char| c.is_whitespace() || matches!(c, '\0' | '\u{200b}');
    str::from_utf8(text).is_ok_and(|text| text.chars().all(is_invisible))
}

/// `text` without its last LF or CRLF.
fn without_ending(text: &[u8]) -> &[u8] {
    text.strip_suffix(b"\r\n").or(text.strip_suffix(b"\n")).unwrap_or(text)
}

/// Removes byte-order marks from the start, and from the end the Ctrl-Z with which DOS ends a file.
fn trim(mut text: &[u8]) -> &[u8] {
    while let Some(rest) = text.strip_prefix(BYTE_ORDER_MARK) {
        text = rest;
    }
    text.strip_suffix(b"\x1a").unwrap_or(text)
}

/// The byte-order mark of the UTF-16 or UTF-32 that begins with `start`. Without a mark, those are
/// known by the zeros of a first character that is printable ASCII, and of a line ending.
fn mark_of(start: &[u8]) -> &'static [u8] {
    const MARKS: [&[u8]; 4] = [b"\xff\xfe\0\0", b"\0\0\xfe\xff", b"\xff\xfe", b"\xfe\xff"];
    let is_text = |byte: u8| byte.is_ascii_graphic() || byte == b' ';
    let is_unmarked = |mark: &[u8]| {
        let mut characters = start.chunks(mark.len()).map(|unit| ascii_of(unit, mark));
        start.len().is_multiple_of(mark.len())
            && characters.next().flatten().is_some_and(is_text)
            && characters.any(|it| matches!(it, Some(b'\n' | b'\r')))
    };
    MARKS.into_iter().find(|mark| start.starts_with(mark) || is_unmarked(mark)).unwrap_or_default()
}

/// The character that a code unit stands for, if it is ASCII.
fn ascii_of(unit: &[u8], mark: &[u8]) -> Option<u8> {
    let (&low, high) =
        if mark.ends_with(b"\xfe\xff") { unit.split_last() } else { unit.split_first() }?;
    (low.is_ascii() && high.iter().all(|&byte| byte == 0)).then_some(low)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_form_gives_the_same_text_and_the_same_lines() {
        // In UTF-16, one byte of this letter is that of LF.
        let lines = ["t=21°C", "", "\u{10a}大"];
        for ending in ["\n", "\r\n", "\r"] {
            for mark in ["", "\u{feff}"] {
                let text = format!("{mark}{}{ending}", lines.join(ending));
                let forms: [Vec<u8>; 5] = [
                    text.clone().into(),
                    text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                    text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                    text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
                    text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
                ];
                for form in forms {
                    if ending == "\n" || !form.starts_with(b"t=") {
                        assert_eq!(whole(&form), lines.join("\n").as_bytes(), "{form:x?}");
                    }
                    let read = Vec::from_iter(Lines::new(&form[..]).map(|line| line.unwrap().text));
                    assert_eq!(read, lines.map(str::as_bytes), "{form:x?}");
                }
            }
        }
    }

    #[test]
    fn binary_data_is_left_alone() {
        for data in [&b"\x01\0\x02\0"[..], b"\xff\0", b"a\r\xff\x1a", b"\xff\xfe\0", b"\0\0\0\x07"]
        {
            assert_eq!(whole(data), data);
        }
        for number in [65_u32, 0x0d41, 0x1a00_0000, 0x0042_0041] {
            assert_eq!(whole(&number.to_le_bytes()), number.to_le_bytes());
        }
    }
}
