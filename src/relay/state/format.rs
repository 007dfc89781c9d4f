//! What every file in the state folder is made of: a header, then checksummed records.
//! docs/files.md has the layout.

use std::ffi::CStr;

use sha2::{Digest, Sha256};

use crate::os::sys::Pages;

const MAGIC: [u8; 8] = *b"dazibao\n";
const HEADER: usize = MAGIC.len() + 2 + CHECK;
const CHECK: usize = 4;

/// Begins each record, so that a reader looking for the next one checks few places.
const MARK: u8 = 0xdb;

/// The most bytes that a record takes in a file.
pub const MAX_RECORD: usize = 2 + u8::MAX as usize + CHECK;

/// One file of the state folder.
#[derive(Debug, PartialEq, Eq)]
pub struct Kind {
    /// Its name.
    pub name: &'static CStr,
    /// The format that this program writes, and the newest that it reads.
    pub version: u16,
}

impl Kind {
    /// The name, for messages.
    pub fn label(&self) -> &'static str {
        self.name.to_str().unwrap_or_default()
    }
}

fn check(bytes: &[u8]) -> [u8; CHECK] {
    Sha256::digest(bytes).first_chunk().copied().unwrap_or_default()
}

/// Tells one set of records from another, whatever their order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fingerprint(u32);

impl Fingerprint {
    pub fn of(file: &[u8]) -> Self {
        let mut fingerprint = Self::default();
        read(file, &mut |record| fingerprint.add(record));
        fingerprint
    }

    pub fn add(&mut self, record: &[u8]) {
        self.0 = self.0.wrapping_add(u32::from_be_bytes(check(record)));
    }
}

/// Part or all of a file, being written in a buffer of a fixed size.
#[derive(Debug)]
pub struct Records {
    buffer: Pages,
    len: usize,
}

impl Records {
    pub(super) fn new(buffer: Pages) -> Self {
        Self { buffer, len: 0 }
    }

    /// Adds a record made of `parts`: 1 to 255 bytes in all. Returns false if there is no room.
    pub fn push(&mut self, parts: &[&[u8]]) -> bool {
        let len = parts.iter().map(|part| part.len()).sum::<usize>();
        let fits = (1..=u8::MAX.into()).contains(&len) && self.has_room();
        if fits {
            self.checked(&[MARK, len as u8], parts);
        }
        fits
    }

    /// Whether any record fits, and the end after it.
    pub(super) fn has_room(&self) -> bool {
        self.buffer.len() - self.len >= 2 * MAX_RECORD
    }

    pub(super) fn clear(&mut self) {
        self.len = 0;
    }

    pub(super) fn begin(&mut self, kind: &Kind) {
        self.clear();
        self.checked(&MAGIC, &[&kind.version.to_be_bytes()]);
    }

    /// The empty record, which shows that the file was not cut short.
    pub(super) fn end(&mut self) {
        self.checked(&[MARK, 0], &[]);
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.buffer[..self.len]
    }

    fn checked(&mut self, head: &[u8], parts: &[&[u8]]) {
        let start = self.len;
        self.append(head);
        parts.iter().for_each(|part| self.append(part));
        self.append(&check(&self.buffer[start..self.len]));
    }

    fn append(&mut self, bytes: &[u8]) {
        self.buffer[self.len..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
    }
}

/// The format that a file says it has, if its header is intact.
pub fn version(file: &[u8]) -> Option<u16> {
    let [magic @ .., high, low] =
        <[u8; HEADER - CHECK]>::try_from(verify(file, HEADER - CHECK)?).ok()?;
    (magic == MAGIC).then_some(u16::from_be_bytes([high, low]))
}

/// Gives `found` each record that is intact. Returns whether the whole file was.
pub fn read(file: &[u8], found: &mut dyn FnMut(&[u8])) -> bool {
    let mut intact = version(file).is_some();
    let mut rest = if intact { &file[HEADER..] } else { file };
    let mut ended = false;
    while let [first, after @ ..] = rest {
        let len = after.first().filter(|_| *first == MARK);
        let Some(record) = len.and_then(|&len| verify(rest, 2 + usize::from(len))) else {
            (intact, rest) = (false, after);
            continue;
        };
        ended = record.len() == 2;
        if !ended {
            found(&record[2..]);
        }
        rest = &rest[record.len() + CHECK..];
    }
    intact && ended
}

/// The first `len` bytes, if their checksum follows them.
fn verify(bytes: &[u8], len: usize) -> Option<&[u8]> {
    let (checked, rest) = bytes.split_at_checked(len)?;
    (*rest.first_chunk()? == check(checked)).then_some(checked)
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAYLOADS: [&[u8]; 3] = [b"first", &[MARK; 255], b"3"];

    fn file() -> Vec<u8> {
        let mut records = Records::new(Pages::new(4096).unwrap());
        records.begin(&Kind { name: c"test", version: 7 });
        assert!(PAYLOADS.iter().all(|payload| records.push(&[payload])));
        assert!(!records.push(&[]) && !records.push(&[&[0; 256]]));
        records.end();
        records.bytes().to_vec()
    }

    fn records(file: &[u8]) -> (Vec<Vec<u8>>, bool) {
        let mut found = Vec::new();
        let intact = read(file, &mut |record| found.push(record.to_vec()));
        (found, intact)
    }

    #[test]
    fn records_come_back() {
        assert_eq!(version(&file()), Some(7));
        assert_eq!(records(&file()), (PAYLOADS.map(Vec::from).into(), true));
    }

    #[test]
    fn any_flipped_bit_is_noticed_and_costs_at_most_one_record() {
        for bit in 0..file().len() * 8 {
            let mut file = file();
            file[bit / 8] ^= 1 << (bit % 8);
            let (found, intact) = records(&file);
            assert!(!intact && found.len() >= 2, "bit {bit}");
            assert!(found.iter().all(|record| PAYLOADS.contains(&&record[..])), "bit {bit}");
            assert!(matches!(version(&file), None | Some(7)), "bit {bit}");
        }
    }

    #[test]
    fn any_cut_is_noticed() {
        assert!((0..file().len()).all(|len| !records(&file()[..len]).1));
    }
}
