//! Key files: on each line a key, white space, and a value.

use std::collections::HashMap;
use std::path::Path;

use dazibao::cli::text_file::{self, lines, read_bytes, to_utf8};
use dazibao::os::error::{Context, Error, Result};

use crate::keys::MAX_KEY;

/// The largest file that is read. With [`MAX_KEYS`], it bounds a table's memory.
const MAX_FILE: usize = 64 << 20;

/// The most keys in a table.
const MAX_KEYS: usize = 1_000_000;

/// Keys and their values.
pub type Table<V> = HashMap<Box<[u8]>, V>;

/// Sets a key from the text of its value, or says what is wrong with that text.
pub type Insert<V> = fn(&mut Table<V>, key: &str, value: &str) -> Result<()>;

/// Reads a key file. A line that cannot be used is logged with its number, and left out.
pub fn load<V>(path: &Path, insert: Insert<V>) -> Result<Table<V>> {
    let name = text_file::name(path);
    let text = to_utf8(read_bytes(path, MAX_FILE).context(format_args!("cannot read {name}"))?);
    let mut table = Table::new();
    for (number, line) in (1_u32..).zip(lines(&text)) {
        if let Err(error) = add_line(&mut table, line, insert) {
            log::warn!("{name}: line {number} is ignored: {error}");
        }
    }
    Ok(table)
}

/// Files that were joined have a byte-order mark in the middle, and DOS ends them with ^Z.
fn is_margin(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{feff}' | '\x1a')
}

/// Adds one line to `table`, unless it is blank or a comment.
pub fn add_line<V>(table: &mut Table<V>, line: &[u8], insert: Insert<V>) -> Result<()> {
    let Some(chunk) = line.utf8_chunks().next() else { return Ok(()) };
    let text = chunk.valid().trim_matches(is_margin);
    if text.starts_with('#') {
        return Ok(());
    } else if !chunk.invalid().is_empty() {
        return Err(Error::new("it is not valid text; save the file as UTF-8"));
    } else if text.is_empty() {
        return Ok(());
    } else if text.contains(|c: char| c.is_control() && c != '\t') {
        return Err(Error::new("it holds a control character"));
    }
    match text.split_once(char::is_whitespace) {
        None => Err(Error::new("expected a key, white space and a value")),
        Some((key, _)) if key.len() > MAX_KEY => {
            Err(Error::new(format_args!("the key is longer than {MAX_KEY} bytes")))
        }
        Some((key, _)) if table.len() >= MAX_KEYS && !table.contains_key(key.as_bytes()) => {
            Err(Error::new(format_args!("there are already {MAX_KEYS} keys")))
        }
        Some((key, value)) => insert(table, key, value.trim_start()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each key with its value, in order, and then the number of each line that was refused.
    fn parse(bytes: impl Into<Vec<u8>>) -> (Vec<String>, Vec<usize>) {
        let insert: Insert<String> = |table, key, value| {
            table.insert(key.as_bytes().into(), format!("{key}={value}"));
            Ok(())
        };
        let (text, mut table) = (to_utf8(bytes.into()), Table::new());
        let numbered = (1..).zip(lines(&text));
        let refused = numbered.filter(|(_, line)| add_line(&mut table, line, insert).is_err());
        let refused = refused.map(|(number, _)| number).collect();
        let mut pairs = Vec::from_iter(table.into_values());
        pairs.sort();
        (pairs, refused)
    }

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        let clean = "a 1\n# note\nalone\nb 2/tcp\t# São Paulo 🌎\na 3\n";
        let expected = (vec!["a=3".into(), "b=2/tcp\t# São Paulo 🌎".into()], vec![3]);
        for text in [
            clean.into(),
            format!("\u{feff}{clean}"),
            format!("{clean}\n \n\x1a"),
            clean.trim_end().into(),
            clean.replace('\n', "\r\n"),
            clean.replace('\n', "\r\r\n"),
            clean.replace('\n', "\r"),
            clean.replace('\n', " \t\n  "),
            clean.replace("a ", "a\t\t").replace("b ", "\u{feff}b\u{a0} "),
        ] {
            let utf32 = || text.chars().map(u32::from);
            for bytes in [
                text.clone().into_bytes(),
                text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                utf32().flat_map(u32::to_le_bytes).collect(),
                utf32().flat_map(u32::to_be_bytes).collect(),
            ] {
                assert_eq!(parse(bytes.clone()), expected, "{bytes:?}");
            }
        }
    }

    #[test]
    fn a_bad_line_spoils_only_itself() {
        let long = "k".repeat(MAX_KEY + 1);
        let file = [b"# caf\xe9\nx caf\xe9\ny \x1b[2J\n", long.as_bytes(), b" 1\nz 1"].concat();
        assert_eq!(parse(file), (vec!["z=1".into()], vec![2, 3, 4]));
        assert_eq!(parse(b"\xff\xfea\0 \x001\0\n\0b\0 \x002"), (vec!["a=1".into()], vec![2]));
    }
}
