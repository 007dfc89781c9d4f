//! Reads the text files that people write, in whatever form their editor saved them.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use zeroize::Zeroizing;

use crate::base::text::Escaped;
use crate::os::error::{Context, Error, Result};

/// Reads a file of at most `limit` bytes, and [decodes](decode) it. An error names the file.
pub fn read(path: &Path, limit: usize) -> Result<String> {
    let bytes = read_bytes(path, limit).context(format_args!("cannot read {}", name(path)))?;
    decode(bytes).context(name(path))
}

/// A path as it is shown in messages.
pub fn name(path: &Path) -> Escaped<'_> {
    Escaped(path.as_os_str().as_encoded_bytes())
}

/// Reads a file as it is, and refuses one of more than `limit` bytes.
pub fn read_bytes(path: &Path, limit: usize) -> io::Result<Vec<u8>> {
    let file = File::open(path)?;
    // A buffer that grew would leave copies behind, and the file may hold keys.
    let mut bytes = Vec::with_capacity(limit.min(file.metadata()?.len() as usize) + 1);
    file.take(limit as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() <= limit {
        return Ok(bytes);
    }
    let (size, unit) = if limit < 1 << 20 { (limit >> 10, "KiB") } else { (limit >> 20, "MiB") };
    Err(io::Error::other(format!("it is larger than {size} {unit}")))
}

/// Turns UTF-8, UTF-16 or UTF-32 into text with no byte-order mark, whose lines end in LF.
/// Any other encoding would be a guess, so it is an error that names the line.
pub fn decode(bytes: Vec<u8>) -> Result<String> {
    let bytes = Zeroizing::new(to_utf8(bytes));
    let mut text = String::with_capacity(bytes.len() + 1);
    // DOS ends a file with Ctrl-Z.
    for (number, line) in (1_u32..).zip(lines(bytes.strip_suffix(b"\x1a").unwrap_or(&bytes))) {
        let Ok(line) = str::from_utf8(line) else {
            return Err(Error::new(format_args!(
                "line {number}: it is not valid text; save the file as UTF-8"
            )));
        };
        if number > 1 {
            text.push('\n');
        }
        // Files that were joined have a byte-order mark in the middle too.
        text.push_str(line.trim_start_matches('\u{feff}'));
    }
    Ok(text)
}

/// Splits at LF, CRLF and CR. The CR CR LF that a second conversion leaves is one ending too.
pub fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let pieces = text.split_inclusive(|&byte| byte == b'\n');
    let before_lf = pieces.map(|piece| {
        let Some(mut line) = piece.strip_suffix(b"\n") else { return piece };
        while let [rest @ .., b'\r'] = line {
            line = rest;
        }
        line
    });
    // As after CR, an empty line follows the last LF, so that joining the lines loses nothing.
    let last = text.ends_with(b"\n").then_some(&[][..]);
    before_lf.chain(last).flat_map(|line| line.split(|&byte| byte == b'\r'))
}

/// Recodes UTF-16 and UTF-32, which are known by their byte-order mark or, without one, by the
/// zeros of a first character that is ASCII. What is broken comes out as invalid UTF-8.
pub fn to_utf8(bytes: Vec<u8>) -> Vec<u8> {
    let mut bytes = Zeroizing::new(bytes);
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (units, rest) = bytes.as_chunks();
        encode(char::decode_utf16(units.iter().copied().map(unit)).map(|c| c.ok()), rest)
    };
    let utf32 = |unit: fn([u8; 4]) -> u32| {
        let (units, rest) = bytes.as_chunks();
        encode(units.iter().copied().map(unit).map(char::from_u32), rest)
    };
    match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [1..=255, 0, 0, 0, ..] => utf32(u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=255, ..] => utf32(u32::from_be_bytes),
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes),
        _ => std::mem::take(&mut bytes),
    }
}

fn encode(characters: impl Iterator<Item = Option<char>>, leftover: &[u8]) -> Vec<u8> {
    let mut text = Vec::with_capacity(4 * characters.size_hint().1.unwrap_or_default() + 1);
    for character in characters.chain(leftover.first().map(|_| None)) {
        match character {
            Some(c) => text.extend(c.encode_utf8(&mut [0; 4]).bytes()),
            None => text.push(0xff),
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "a = \"é大\" \n\n# b\n";

    #[test]
    fn every_usual_form_reads_the_same() {
        for ending in ["\n", "\r\n", "\r", "\r\r\n"] {
            for mark in ["", "\u{feff}"] {
                let text = format!("{mark}{}", TEXT.replace('\n', ending));
                let forms = [
                    Vec::from(text.as_bytes()),
                    Vec::from(format!("{text}\x1a")),
                    text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                    text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                    text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
                    text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
                ];
                for form in forms {
                    assert_eq!(decode(form.clone()).unwrap(), TEXT, "{form:x?}");
                }
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        let error = decode(b"a\r\n\r\ncaf\xe9\r\n".into()).unwrap_err().to_string();
        assert_eq!(error, "line 3: it is not valid text; save the file as UTF-8");
    }
}
